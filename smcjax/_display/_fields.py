"""A module's fields with their numbers, written like the call that builds it."""

import dataclasses
import sys
import textwrap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from smcjax._display._table import WIDTH, Column, Table, number

_DIGITS = 6
_MAX_NUMBERS = 36
_MAX_ITEMS = 12


def is_hidden(leaf: Any) -> bool:
    """Whether this stands for an array whose values cannot be read here and now."""
    if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
        return True
    if not isinstance(leaf, jax.Array):
        return False
    return leaf.is_deleted() or not (leaf.is_fully_addressable or leaf.is_fully_replicated)


def module_text(module: Any) -> str:
    """The class and its fields. Those that are None or private are left out."""
    items = [(f"{name}=", value) for name, value in _fields(module).items()]
    return _bracket(f"{type(module).__name__}(", items, ")")


def module_html(module: Any) -> str | None:
    """A row for each field. None if the class has a `__repr__` of its own, which a notebook then shows."""
    if _has_own_repr(module):
        return None
    fields = _fields(module)
    columns = [Column("field", list(fields)), Column("value", [describe(one) for one in fields.values()])]
    return Table(type(module).__name__, columns).html()


def describe(value: Any) -> str:
    """Any value of a field."""
    if is_hidden(value) or eqx.is_array(value):
        return _array_text(value)
    if isinstance(value, float):
        return number(value, _DIGITS)
    if isinstance(value, eqx.Module):
        return repr(value) if _has_own_repr(value) else module_text(value)
    if isinstance(value, dict):
        return _bracket("{", _abridged([(f"{key!r}: ", item) for key, item in value.items()]), "}")
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        items = [(f"{name}=", item) for name, item in zip(value._fields, value, strict=True)]
        return _bracket(f"{type(value).__name__}(", [one for one in items if one[1] is not None], ")")
    if isinstance(value, list | tuple):
        ends = "[]" if isinstance(value, list) else ("(", ",)" if len(value) == 1 else ")")
        return _bracket(ends[0], _abridged([("", item) for item in value]), ends[1])
    return "..." if value is ... else eqx.tree_pformat(value)


def _fields(module: Any) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(module) if field.repr and field.name[0] != "_"]
    return {name: value for name in names if (value := getattr(module, name, None)) is not None}


def _has_own_repr(module: Any) -> bool:
    owner = next(kind for kind in type(module).__mro__ if "__repr__" in vars(kind))
    return owner.__module__.partition(".")[0] not in ("smcjax", "equinox")


def _abridged(items: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return items if len(items) <= _MAX_ITEMS else [*items[:3], ("", ...), *items[-3:]]


def _bracket(opening: str, items: list[tuple[str, Any]], closing: str) -> str:
    texts = []
    for label, value in items:
        # The rows of a matrix stay under each other.
        hanging = " " * len(label) if eqx.is_array(value) else ""
        texts.append(label + describe(value).replace("\n", "\n" + hanging))
    line = opening + ", ".join(texts) + closing
    if len(line) <= WIDTH and "\n" not in line:
        return line
    return "\n".join([opening, *(textwrap.indent(f"{text},", "  ") for text in texts), closing[-1]])


def _array_text(value: Any) -> str:
    kind = f"{value.dtype}[{','.join(map(str, value.shape))}]"
    if is_hidden(value) or not value.size or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return kind
    array = np.asarray(value)
    if array.dtype.kind in "OSUMm":
        return kind
    # Every option that matters is given, so that NumPy's own settings change nothing.
    text = np.array2string(
        array,
        max_line_width=sys.maxsize,
        separator=", ",
        formatter={"all": lambda entry: number(entry, _DIGITS)},
        threshold=_MAX_NUMBERS if array.ndim > 1 else _MAX_ITEMS,
        edgeitems={1: 3, 2: 2}.get(array.ndim, 1),
    )
    text = text.replace("\n\n", "\n")
    return f"{text} ({kind})" if "..." in text else text
