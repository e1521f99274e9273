"""A dict of rows that prints as a table."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import jax
from jax.tree_util import DictKey

from smcjax._display._printed import try_table
from smcjax._display._table import Column, Table, number
from smcjax._numerics._checks import suggest

_WRITERS = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}


@jax.tree_util.register_pytree_with_keys_class
class Summary(dict[str, dict[str, Any]]):
    """A row for each number, by name: `summary["scale"]["standard_error"]`. It prints as a table."""

    def __init__(self, rows: Any = (), frame: Table | None = None) -> None:
        super().__init__(rows)
        self._frame = frame or Table()  # all that is printed around the rows

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"The summary has no row {name!r}. {suggest(str(name), self)}")

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame.from_dict(self, orient="index").rename_axis("parameter")

    def _table(self) -> Table:
        columns = [Column("parameter", list(self))]
        for name in dict.fromkeys(name for row in self.values() for name in row):
            cells = [row.get(name) for row in self.values()]
            if any(cell != "" for cell in cells):
                columns.append(Column(name, cells, _WRITERS.get(name, number)))
        return dataclasses.replace(self._frame, columns=columns)

    def __repr__(self) -> str:
        table = try_table(self, self._table)
        return super().__repr__() if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = try_table(self, self._table)
        return None if table is None else table.html()

    # JAX would take a subclass of dict for a leaf.
    def tree_flatten_with_keys(self) -> tuple[list[tuple[DictKey, Mapping[str, Any]]], tuple[str, ...]]:
        return [(DictKey(name), row) for name, row in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], rows: Iterable[Any]) -> "Summary":
        return cls(zip(names, rows, strict=True))
