"""The matrices of a model whose trace proves it linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._dependence import Degree, degrees, with_own_matrix
from smcjax._numerics._linalg import gram, matmul
from smcjax.distributions._base import Distribution
from smcjax.distributions._diffuse import diffuse_entries, proper_moments
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target


class LinearMap(NamedTuple):
    """`matrix` x + `offset` + noise. A field that varies in time has a leading axis."""

    matrix: Array
    offset: Array
    factor: Array  # of the noise
    covariance: Array  # the same, with a derivative that holds where it is singular

    @classmethod
    def of(cls, law_at: Callable[[PyTree], Distribution], layout: PyTree) -> "LinearMap":
        origin = jnp.zeros(_trees.size(layout))
        law = law_at(_trees.unflatten(origin, layout))
        mean_at = with_own_matrix(lambda x: _trees.flatten(law_at(_trees.unflatten(x, layout)).mean), origin)
        matrix = jax.jacfwd(mean_at)(origin)
        return cls(matrix, _trees.flatten(law.mean), law.factor, law._full_covariance)

    @property
    def time_axes(self) -> "LinearMap":
        """For `vmap`: 0 where a field varies, and else None."""
        axes = (0 if part.ndim > rank else None for part, rank in zip(self, (2, 1, 2, 2), strict=True))
        return LinearMap(*axes)  # type: ignore[arg-type]


class Start(NamedTuple):
    """x_1 = `columns` (1, flat part) + `factor` z."""

    columns: Array  # (d, 1 + k)
    factor: Array
    covariance: Array


class LinearSystem(NamedTuple):
    """At each step, the observation and the transition that follows it."""

    start: Start
    observation: LinearMap
    transition: LinearMap

    @classmethod
    def of(cls, bound: BoundModel, series: Series, count: int) -> "LinearSystem":
        """For `count` steps. Those past the end of the series repeat its last row."""
        now, following = (
            _trees.take(series, np.minimum(np.arange(count) + shift, series.num_steps - 1))
            for shift in (0, 1)
        )
        move = over_time(transition_at, bound, None, following.inputs)
        if series.num_steps == 1:  # its inputs need not suit a transition
            move = jax.tree.map(jnp.zeros_like, stop_gradient(move))
        sensor = over_time(observation_at, bound, now.observations, now.inputs)
        return cls(start_of(first_target(bound, series)), sensor, move)


def nonlinear_part(target: Target) -> str | None:
    """The first of the model's methods that is not proved linear with additive noise; None if all are."""
    if target.bound.has_groups:
        return "state or observation, which holds a rotation or a pose,"
    if target.period is not None:
        return "state, which holds angles,"
    x = _trees.zeros(target.layout)
    for name in ("transition", "observation"):

        def moments(x: PyTree, name: str = name) -> tuple[Array, Array, Array | None]:
            law = target.bound.call(name, x, target.u)
            return _trees.flatten(law.mean), law.factor, law.period

        mean, factor, period = degrees(moments, x)
        if mean == Degree.NONLINEAR or factor != Degree.CONSTANT or period is not None:
            return name
    return None


def first_target(bound: BoundModel, series: Series) -> Target:
    return bound.at(jnp.ones((), int), *_trees.take((series.observations, series.inputs), 0))


def transition_at(target: Target) -> LinearMap:
    return LinearMap.of(lambda x: target.bound.call("transition", x, target.u), target.layout)


def observation_at(target: Target) -> LinearMap:
    return LinearMap.of(target.observation, target.layout)


def over_time(map_at: Callable[[Target], LinearMap], bound: BoundModel, y: PyTree, u: PyTree) -> LinearMap:
    """The map at each of the rows, with a time axis only on the fields that read them."""

    def at_row(row: PyTree) -> LinearMap:
        return map_at(bound.at(jnp.ones((), int), *row))

    first = _trees.take((y, u), 0)
    if not jax.tree.leaves(u):
        return at_row(first)
    axes = LinearMap(*(0 if degree else None for degree in degrees(at_row, first)))  # type: ignore[arg-type]
    return jax.vmap(at_row, out_axes=axes)((y, u))


def start_of(target: Target) -> Start:
    """The initial law. Its flat entries get Gaussian noise too, in the units of the transition's.

    That changes nothing, since a flat law plus noise is flat. It lets them be observed with no noise.
    """
    law = target.bound.call("initial")
    (mean, factor, covariance), flat = proper_moments(law), diffuse_entries(law)
    loadings = jnp.eye(len(mean))[:, flat]
    if len(flat):
        cushion = loadings * _reach(stop_gradient(transition_at(target)))[:, None]
        factor, covariance = jnp.hstack([factor, cushion]), covariance + gram(cushion)
    return Start(jnp.column_stack([mean, loadings]), factor, covariance)


def _reach(transition: LinearMap) -> Array:
    """Each entry's deviation at the first step at which any noise reaches it."""

    def spread(_: Array, variances: Array) -> Array:
        return jnp.where(variances > 0, variances, matmul(transition.matrix**2, variances))

    own = jnp.sum(transition.factor**2, axis=1)
    deviations = jnp.sqrt(jax.lax.fori_loop(1, len(own), spread, own))
    # The first row of the inputs need not suit a transition.
    return jnp.where(jnp.isfinite(deviations), deviations, 0.0)
