"""A series of observations and inputs, as its model reads it."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete, suggest
from smcjax.model import _layout
from smcjax.model._data import as_inputs, as_observations, check_labels, is_pandas
from smcjax.model._model import Model


class Series(eqx.Module):
    """The data of a run, as `Method.run` sees them.

    Attributes:
        observations: (T, ...) floats, with NaN where missing.
        inputs: (T, ...) arrays, or None.
    """

    observations: PyTree
    inputs: PyTree = None
    # Of a panel's series, laid end to end. Hooks from outside the library get one series at a time.
    _lengths: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def _read(cls, model: Model, observations: Any, inputs: Any = None) -> "Series":
        """From anything that the verbs take as one series."""
        arrays = as_observations(observations)
        series = cls(arrays, read_inputs(model, inputs, _trees.length(arrays)))
        check_labels(observations, inputs)
        return series

    @property
    def num_steps(self) -> int:
        """The length T of the time axis."""
        return _trees.length(self.observations)

    @property
    def _starts(self) -> np.ndarray:
        return np.cumsum((0, *(self._lengths or (self.num_steps,))))[:-1]

    @property
    def _restarts(self) -> np.ndarray:
        """The (T,) booleans that mark where each series begins."""
        return np.isin(np.arange(self.num_steps), self._starts)

    def _split(self, rows: PyTree) -> list[PyTree]:
        """Each series' rows of arrays with this time axis. On the host, a new length compiles nothing."""
        rows = jax.device_get(rows) if is_concrete(rows) else rows
        starts = self._starts.tolist()
        return [_trees.slice_rows(rows, *ends) for ends in zip(starts, [*starts[1:], None], strict=True)]

    def _parts(self) -> list["Series"]:
        return [Series(*rows) for rows in self._split((self.observations, self.inputs))]


def read_inputs(model: Model, inputs: Any, num_steps: int | None) -> PyTree:
    """`as_inputs`, where a frame or a row of one is an array, unless the model reads it by name."""
    if not is_pandas(inputs) or inputs.ndim != 1 + (num_steps is not None):
        return as_inputs(inputs, num_steps)
    names = tuple(inputs.keys())
    if not all(isinstance(name, str) for name in names):
        return as_inputs(inputs, num_steps)
    read = _names_read(_layout.Form.of(model), names)
    return as_inputs(inputs if read is None else {name: inputs[name] for name in read}, num_steps)


class _Row(Mapping[str, Any]):
    """A row of inputs that notes which names are read. Its values are integers, since those can index."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.read = names, set[str]()

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("The row is read as an array.")
        self.read.add(name)
        return jnp.ones((), int)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.names else default

    def __iter__(self) -> Iterator[str]:
        raise TypeError("The row is read as an array.")

    def __len__(self) -> int:
        return len(self.names)


@functools.lru_cache(maxsize=64)
def _names_read(form: _layout.Form, names: tuple[str, ...]) -> tuple[str, ...] | None:
    """The columns that the model asks for by name; None if it asks for none."""
    row = _Row(names)

    def trace(model: Model, method: str) -> None:
        getattr(model, method)(_trees.zeros(_layout.state_layout(model)), row)

    for method in ("transition", "observation"):
        # The run itself reports what is wrong with the model.
        with contextlib.suppress(Exception):
            eqx.filter_eval_shape(trace, form.structure.unflatten(form.leaves), method)
    for name in sorted(row.read - set(names)):
        raise ValueError(
            f"The model reads u[{name!r}], which is no column of the inputs. {suggest(name, names)}"
        )
    return tuple(name for name in names if name in row.read) or None
