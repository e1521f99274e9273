"""From a fit's unconstrained coordinates, and their covariance, to the model's parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul
from smcjax._numerics.cpu import quick_jit
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood.reporting._health import Findings
from smcjax.model._model import Model


def to_parameters(
    space: ParameterSpace, template: Model, coordinates: Array, path: Array, findings: Findings
) -> tuple[Any, Any, dict[str, Array]]:
    """The model, its standard errors if there are any, and the parameters along the path."""
    values, errors, course = _transform(space, template, coordinates, path, findings)
    return space.fill(template, values), None if errors is None else eqx.combine(errors, template), course


@quick_jit
def _transform(
    space: ParameterSpace, template: Model, coordinates: Array, path: Array, findings: Findings
) -> tuple[dict[str, Array], Any, dict[str, Array]]:
    errors = None if findings.covariance is None else _standard_errors(space, template, coordinates, findings)
    return (
        space.values(coordinates),
        eqx.filter(errors, eqx.is_array),
        space.values(path) if path.shape[1] else {},
    )


def _standard_errors(space: ParameterSpace, template: Model, coordinates: Array, findings: Findings) -> Any:
    """The delta method, from the coordinates to the parameters."""
    errors, is_odd = {}, findings.is_at_boundary | findings.is_undetermined
    for name, slopes in jax.jacfwd(space.values)(coordinates).items():
        largest = jnp.abs(slopes).max(axis=-1)
        slopes /= jnp.where(largest > 0, largest, 1.0)[..., None]
        variances = jnp.sum(matmul(slopes, _trees.as_float(findings.covariance)) * slopes, axis=-1)
        depends = jnp.abs(slopes) > space.negligible_slope(name)
        is_meaningless = (depends & jnp.broadcast_to(is_odd, slopes.shape)).any(axis=-1) | (largest == 0)
        error = jnp.where(is_meaningless, jnp.nan, largest * jnp.sqrt(variances))
        errors[name] = jnp.where(space.is_free(name), error, 0.0)
    everything = ParameterSpace(template)
    zeros = jax.tree.map(jnp.zeros_like, everything.values(jnp.zeros(everything.size)))
    return everything.fill(template, zeros | errors)
