"""The one door for the user's data. Nothing is narrowed, unmasked or mismatched here in silence."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._warnings import DataWarning, PrecisionWarning, warn

# Rounding is told of once it passes this share of the typical change from one row to the next.
_ROUNDING_SHARE = 0.05
_ADVICE = {
    "observations": "The observations must be numbers in a rectangular array, with NaN where missing",
    "inputs": "The inputs must be numbers in a rectangular array. Convert dates and labels to numbers first",
}


def as_observations(observations: Any, *, has_time_axis: bool = True) -> PyTree:
    """Float arrays, with NaN for what is missing. A list is one array; dicts and tuples are pytrees."""
    if not has_time_axis and _is_clean(observations):
        return observations
    tree = jax.tree.map(
        lambda value: _as_array(value, "observations", has_time_axis),
        observations,
        is_leaf=lambda node: isinstance(node, list) or _is_numbers(node),
    )
    if not jax.tree.leaves(tree):
        raise ValueError(f"There are no observations in {observations!r}. Use NaN for a missing one.")
    if has_time_axis and num_steps_of("observations", tree) == 0:
        raise ValueError("The observations are empty. Pass at least one step.")
    return tree


def as_inputs(inputs: Any, num_steps: int | None) -> PyTree:
    """Arrays with one row per step, or a single row if `num_steps` is None. Integers stay so if they fit."""
    tree = jax.tree.map(
        lambda value: _as_array(value, "inputs", num_steps is not None), inputs, is_leaf=_is_numbers
    )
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


def is_pandas(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "isna")


def check_labels(observations: Any, inputs: Any) -> None:
    """Warn if pandas labels contradict the order in which the rows are used."""
    leaves = [leaf for tree in (observations, inputs) for leaf in jax.tree.leaves(tree, is_leaf=_is_numbers)]
    indexes = [leaf.index for leaf in leaves if is_pandas(leaf) and hasattr(leaf, "index")]
    # Rows numbered from 0 have no labels of their own.
    labelled = [
        one for one in indexes if one.dtype.kind != "i" or not np.array_equal(one, np.arange(len(one)))
    ]
    for other in labelled[1:]:
        if len(other) == len(labelled[0]) and not other.equals(labelled[0]):
            row = next(
                (at for at, pair in enumerate(zip(labelled[0], other, strict=True)) if pair[0] != pair[1]),
                None,
            )
            if row is not None:
                warn(
                    f"The data's indexes disagree: row {row} is {labelled[0][row]} in one and {other[row]} "
                    "in another. Rows are matched by position. Align them with .reindex(y.index), or pass "
                    ".to_numpy() if the shift is meant.",
                    DataWarning,
                )
                return
    for index in labelled[:1]:
        if (index.dtype.kind in "mM" or hasattr(index, "to_timestamp")) and not index.is_monotonic_increasing:
            warn(
                "The data's times are not in increasing order, and rows are used as they stand. Call "
                ".sort_index() first, or pass .to_numpy() if the order is meant.",
                DataWarning,
            )


def _is_clean(value: Any) -> bool:
    """Whether one step's observation needs no conversion. This is all that a real-time loop pays for."""
    is_plain = type(value) is np.ndarray or isinstance(value, np.floating)
    return is_plain and value.dtype == jax.dtypes.canonicalize_dtype(float) and not np.isinf(value).any()


def _is_numbers(node: Any) -> bool:
    """Whether a list, or a flat tuple, spells out one array rather than a pytree of arrays."""
    if type(node) not in (list, tuple) or not node:
        return False
    first = node[0]
    if isinstance(first, list | tuple | dict):
        return isinstance(node, list) and _is_numbers(first)
    return np.ndim(first) == 0 and any(item is not None for item in node)


def _as_array(value: Any, name: str, has_time_axis: bool) -> Any:
    is_input = name == "inputs"
    if not is_concrete(value) or (is_input and isinstance(value, jax.Array)):
        array: Any = jnp.asarray(value)
        return array if is_input and not _trees.is_real(array) else _trees.as_float(array)
    try:
        array = _as_numbers(value, allows_text=not is_input)
    except (TypeError, ValueError) as error:
        raise (TypeError if is_input and isinstance(error, TypeError) else ValueError)(
            f"{_ADVICE[name]}: {error}"
        ) from None
    if is_input and (array.dtype.kind == "b" or (array.dtype.kind in "iu" and fits_integer_type(array))):
        return array
    with np.errstate(over="ignore"):
        narrow = array.astype(jnp.result_type(float))
    is_infinite = np.isinf(narrow) & ~(is_input & np.isinf(array))
    if is_infinite.any():
        raise ValueError(
            f"The {name} are infinite at row {np.argwhere(np.atleast_1d(is_infinite))[0, 0]}, or too large "
            f"for {narrow.dtype}. Use NaN to mark a value as missing, or rescale the data."
        )
    if has_time_axis and narrow.dtype == np.float32 and array.ndim and array.size and len(array) > 1:
        _warn_of_rounding(name, array.reshape(len(array), -1), narrow.reshape(len(array), -1))
    return narrow


def fits_integer_type(array: np.ndarray) -> bool:
    """Whether JAX can hold these integers, which it would otherwise wrap round."""
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return not array.size or (limits.min <= array.min() and array.max() <= limits.max)


def _as_numbers(value: Any, *, allows_text: bool) -> np.ndarray:
    """Booleans, integers or floats, at the precision given. What is masked or null becomes NaN."""
    if is_pandas(value):
        for dtype in value.dtypes if value.ndim == 2 else [value.dtype]:
            if dtype.kind in "mMc":
                raise TypeError(f"some have type {dtype}.")
        plain = value.to_numpy()
        value = value.to_numpy(dtype=object, na_value=np.nan) if plain.dtype == object else plain
    elif isinstance(value, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in value):
        value = np.ma.stack([np.ma.asarray(row) for row in value])
    array = np.asarray(value)
    if array.dtype.kind in "mMc" or (array.dtype.kind in "US" and not allows_text):
        raise TypeError(f"some have type {array.dtype}.")
    if array.dtype.kind not in "biuf":
        try:
            array = array.astype(float)
        except ValueError as error:
            raise TypeError(str(error)) from None
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.is_masked(value) else array


def _warn_of_rounding(name: str, given: np.ndarray, narrow: np.ndarray) -> None:
    """Compare each column's rounding, or its resolution if it came rounded, with its changes."""
    with np.errstate(all="ignore"):
        # Most columns change by far more than their size allows for rounding.
        if np.mean(np.abs(np.diff(narrow, axis=0)) > 1e-5 * np.abs(narrow[1:]), axis=0).min() > 0.6:
            return
        given = np.where(np.isfinite(given), given, np.nan).astype(float)
        changes = np.abs(np.diff(given, axis=0))
        least = np.fmin.reduce(np.where(changes > 0, changes, np.nan), axis=0)
        is_whole = (narrow == given) & (given % 1 == 0) & (np.abs(given) < 2**24)
        errors = np.where(is_whole, 0, np.maximum(np.abs(narrow - given), np.spacing(np.abs(narrow)) / 2.0))
    for column in np.flatnonzero(np.fmax.reduce(errors, axis=0) > _ROUNDING_SHARE * least):
        error, typical = np.nanmedian(errors[:, column]), np.median(changes[changes[:, column] > 0, column])
        if error > _ROUNDING_SHARE * typical:
            warn(
                f"In float32 the {name}{f' in column {column}' * (given.shape[1] > 1)} are rounded by "
                f"{error:.2g}, and they change by about {typical:.2g} from row to row. Subtract an offset or "
                "rescale them, "
                'or call jax.config.update("jax_enable_x64", True) first.',
                PrecisionWarning,
            )
            return
