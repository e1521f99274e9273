"""Turn a user's observations and inputs into arrays with a leading time axis."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete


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
    def of(cls, observations: Any, inputs: Any = None) -> "Series":
        """A series from anything that the verbs take as one.

        Args:
            observations: (T, ...) arrays, or a pytree of them, with NaN where missing.
            inputs: (T, ...) arrays, as in `sj.filter`.
        """
        observations = as_observations(observations)
        return cls(observations, as_inputs(inputs, _trees.length(observations)))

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


def as_observations(observations: Any, *, has_time_axis: bool = True) -> PyTree:
    """Float arrays, with NaN for what is missing. A list is one array; dicts and tuples are pytrees."""
    tree = jax.tree.map(
        _observed_array, observations, is_leaf=lambda node: isinstance(node, list) or _is_numbers(node)
    )
    if not jax.tree.leaves(tree):
        raise ValueError(f"There are no observations in {observations!r}. Use NaN for a missing one.")
    if has_time_axis and num_steps_of("observations", tree) == 0:
        raise ValueError("The observations are empty. Pass at least one step.")
    return tree


def as_inputs(inputs: Any, num_steps: int | None) -> PyTree:
    """Arrays with one row per step, or a single row if `num_steps` is None. Integers stay integers."""
    tree = jax.tree.map(_input_array, inputs, is_leaf=_is_numbers)
    if num_steps is not None and jax.tree.leaves(tree) and num_steps_of("inputs", tree) != num_steps:
        raise ValueError(
            f"The inputs have {_trees.length(tree)} rows, but there are {num_steps} steps. Give one row "
            "for each step, the first included: row t serves the transition into t and the observation at t."
        )
    return tree


def num_steps_of(name: str, tree: PyTree) -> int:
    """The length of the time axis that all leaves share."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(tree)}
    if len(lengths) > 1 or lengths == {()}:
        raise ValueError(
            f"Every array in the {name} needs a leading time axis of one length, but the shapes are "
            f"{_trees.describe(tree)}."
        )
    return _trees.length(tree)


def _is_numbers(node: Any) -> bool:
    """Whether a list, or a flat tuple, spells out one array rather than a pytree of arrays."""
    if type(node) not in (list, tuple) or not node:
        return False
    first = node[0]
    if isinstance(first, list | tuple | dict):
        return isinstance(node, list) and _is_numbers(first)
    return np.ndim(first) == 0 and any(item is not None for item in node)


def _observed_array(value: Any) -> Any:
    if not is_concrete(value):
        return _trees.as_float(value)
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna"):
            value = value.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        with np.errstate(over="ignore"):
            array = np.asarray(value, dtype=jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The observations must be numbers in a rectangular array, with NaN where missing: {error}"
        ) from None
    if np.isinf(array).any():
        step = np.argwhere(np.isinf(np.atleast_1d(array)))[0, 0]
        raise ValueError(
            f"The observations are infinite at row {step}, or too large for {array.dtype}. "
            "Use NaN to mark a value as missing, or rescale the data."
        )
    return array


def _input_array(value: Any) -> Any:
    if not is_concrete(value) or isinstance(value, jax.Array):
        array: Any = jnp.asarray(value)
    else:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"The inputs must be numbers, but some have type {array.dtype}. "
                "Convert dates and labels to numbers first."
            )
    return array.astype(jnp.result_type(float)) if jnp.issubdtype(array.dtype, jnp.floating) else array
