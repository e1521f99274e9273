"""How the time-series models read their data and their regressors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._trees import as_float
from smcjax.model._data import as_inputs, as_observations, is_pandas

# How many columns of an array of inputs, or which entries of a dict or a frame.
Regressors = int | tuple[str, ...]
_NO_REGRESSORS = ("trials", "exposure")


class Data(NamedTuple):
    """One series, for starting values. On the host it is in NumPy, which compiles nothing."""

    xp: Any
    y: Any  # (T,)
    design: Any  # (T, k)
    regressors: Regressors
    named: dict[str, Any]  # the trials or the exposure

    @classmethod
    def read(cls, owner: str, observations: Any, inputs: Any) -> "Data":
        y = as_observations(observations)
        if not hasattr(y, "shape") or y.size != len(y):
            raise ValueError(
                f"{owner}.from_data takes one series of single numbers, of shape (T,). Choose one column; "
                "for many series, call it on each or under jax.vmap."
            )
        if is_pandas(inputs) and inputs.ndim == 2 and all(isinstance(name, str) for name in inputs):
            inputs = dict(inputs.items())
        rows = as_inputs(inputs, len(y))
        xp: Any = np if is_concrete((y, rows)) else jnp
        y = xp.asarray(y, float).ravel()
        if xp is np and np.isnan(y).all():
            raise ValueError("Every observation is missing. Check how they were read.")
        if not isinstance(inputs, Mapping):
            design = xp.zeros((len(y), 0)) if rows is None else xp.asarray(rows, float).reshape(len(y), -1)
            return cls(xp, y, design, design.shape[1], {})
        names = tuple(name for name in inputs if name not in _NO_REGRESSORS)
        design = xp.column_stack([xp.zeros((len(y), 0)), *(xp.asarray(rows[name], float) for name in names)])
        if design.shape[1] != len(names):
            raise ValueError(
                "Each named input must be one number for each step. Give each column its own name."
            )
        return cls(
            xp, y, design, names, {name: xp.asarray(rows[name]) for name in _NO_REGRESSORS if name in rows}
        )


def least_squares(xp: Any, y: Any, design: Any) -> tuple[Any, Any]:
    """The coefficients, and the residuals, which are NaN where a row is not complete."""
    if not design.shape[1]:
        return xp.zeros(0), y
    is_complete = ~xp.isnan(y + design.sum(axis=1))
    known = xp.where(is_complete[:, None], design, 0.0)
    units = xp.abs(known).max(axis=0) + (known == 0).all(axis=0)
    coefficients = xp.linalg.lstsq(known / units[None], xp.where(is_complete, y, 0.0), rcond=None)[0] / units
    return coefficients, y - xp.sum(design * coefficients[None], axis=1)


def mean_square(xp: Any, values: Any, otherwise: Any) -> Any:
    """Of those that are not NaN; `otherwise` if that is not positive."""
    found = xp.nansum(values**2) / xp.maximum(xp.sum(~xp.isnan(values)), 1)
    return xp.where(found > 0, found, otherwise)


def count(regressors: Regressors) -> int:
    return regressors if isinstance(regressors, int) else len(regressors)


def row(owner: str, regressors: Regressors, u: PyTree) -> Array:
    """The (k,) regressors in one row of the inputs."""
    if u is None:
        raise TypeError("its regressors are None")
    is_named = isinstance(u, Mapping) and not isinstance(regressors, int)
    values = as_float([u[name] for name in regressors] if is_named else u).ravel()  # type: ignore[union-attr]
    if len(values) != count(regressors):
        raise ValueError(
            f"This {owner} has {count(regressors)} regressors, but each row of the inputs has {len(values)}. "
            "Pass inputs like those that it was built from."
        )
    return values
