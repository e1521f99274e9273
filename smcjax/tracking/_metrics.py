"""Errors of a set of tracks. A row of NaN is a target or a track that is not there."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics._checks import check_values
from smcjax._numerics._settings import verb
from smcjax._numerics._trees import as_float
from smcjax.tracking._assignment import assign


@verb
def rmse(estimates: ArrayLike, truth: ArrayLike) -> Array:
    """The root mean square error (RMSE) over targets, of track m against target m.

    Args:
        estimates: (..., M, d) positions, with NaN where there is no track.
        truth: (..., M, d) positions. A target that is absent is NaN, and is left out.

    Returns:
        Shape (...). It is NaN where a target that is present has no estimate, or where none is present:
        `ospa` scores those cases.
    """
    estimates, truth = _as_sets(estimates, truth)
    if estimates.shape != truth.shape:
        raise ValueError(
            f"rmse pairs track m with target m, but the shapes are {estimates.shape} and {truth.shape}. "
            "Use ospa for sets of different sizes."
        )
    present = _is_present(truth)
    errors = jnp.where(present[..., None], estimates - truth, 0.0)
    return jnp.sqrt(jnp.sum(errors**2, axis=(-2, -1)) / present.sum(axis=-1))


@verb
def ospa(estimates: ArrayLike, truth: ArrayLike, *, cutoff: ArrayLike, order: ArrayLike = 1) -> Array:
    """The optimal subpattern assignment (OSPA) distance between unlabelled sets of positions.

    Schuhmacher, Vo and Vo 2008, A Consistent Metric for Performance Evaluation of Multi-Object Filters. Each
    point of the larger set pays its distance to its partner under the best pairing.

    Args:
        estimates: (..., M, d) positions, with NaN where there is no track.
        truth: (..., N, d) positions, with NaN where a target is absent.
        cutoff: The most that a point pays, and what it pays with no partner; in the positions' units.
        order: The exponent, at least 1, of the power mean over the points.

    Returns:
        Shape (...). It is 0 for two empty sets.
    """
    check_values("cutoff", cutoff, lambda c: np.isfinite(c) & (c > 0), "finite and positive")
    check_values("order", order, lambda p: np.isfinite(p) & (p >= 1), "finite and at least 1")
    between = functools.partial(_ospa, cutoff=as_float(cutoff), order=as_float(order))
    return jnp.vectorize(between, signature="(m,d),(n,d)->()")(*_as_sets(estimates, truth))


def _ospa(estimates: Array, truth: Array, cutoff: Array, order: Array) -> Array:
    has_estimate, has_truth = _is_present(estimates), _is_present(truth)
    distances = jnp.linalg.norm(estimates[:, None] - truth[None, :], axis=-1)
    # In units of the cutoff, so that a high order cannot overflow.
    costs = jnp.where(has_estimate[:, None] & has_truth[None, :], (distances / cutoff) ** order, jnp.inf)
    paired = assign(costs, miss_cost=1.0)[:, None] == jnp.arange(len(truth))[None, :]
    size = jnp.maximum(has_estimate.sum(), has_truth.sum())
    total = jnp.where(paired, costs, 0.0).sum() + (size - paired.sum())
    return cutoff * (total / jnp.maximum(size, 1)) ** (1 / order)


def _is_present(points: Array) -> Array:
    return ~jnp.isnan(points).any(axis=-1)


def _as_sets(estimates: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    estimates, truth = as_float(estimates), as_float(truth)
    if (
        min(estimates.ndim, truth.ndim) < 2
        or estimates.shape[:-2] != truth.shape[:-2]
        or estimates.shape[-1] != truth.shape[-1]
    ):
        raise ValueError(
            "The estimates and the truth need shapes (..., targets, coordinates) that differ only in the "
            f"number of targets, but they are {estimates.shape} and {truth.shape}."
        )
    return estimates, truth
