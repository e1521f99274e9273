"""The base of the results that print as tables."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from smcjax._display._fields import is_hidden, module_html, module_text
from smcjax._display._table import Table


class Printed(eqx.Module):
    """A result that prints as its `_table`, or field by field if its values cannot be read."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = try_table(self, self._table)
        return module_text(self) if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = try_table(self, self._table)
        return module_html(self) if table is None else table.html()


def try_table(result: Any, tabulate: Callable[[], Table]) -> Table | None:
    """None for tracers, and for what `jax.tree.map` can leave in a result's place, such as its shapes."""
    if any(map(is_hidden, jax.tree.leaves(result))):
        return None
    with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError), np.errstate(all="ignore"):
        table = tabulate()
        table.text()  # the cells are written only now
        return table
    return None


def with_method(table: Table, result: Any) -> Table:
    """With a last note of the result's method, if it has one."""
    method = getattr(result, "method", None)
    return table if method is None else dataclasses.replace(table, notes=[*table.notes, f"Method: {method}"])
