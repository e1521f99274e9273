"""Whether a split leaves a single mode: Theorem 1 and section 2.2 of Vaswani, PF-EIS & PF-MT.

With E minus the log likelihood and r the standard residual noise, scaling the residual variances by c
gives the energy L = E + |r|^2 / 2c. L can be stationary only where every slope of E points back at zero,
and only if c is at least the largest of |r_p| / |dE/dr_p|. The bound is the least such c outside the convex
region about zero. The proof needs only L to be convex there, not E, so concavity below 1 / c is allowed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul
from smcjax._numerics._settings import verb
from smcjax._numerics.cpu import filter_jit
from smcjax.model import _data, _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target
from smcjax.proposals._split import Sampled, as_sampled, split

__all__ = ["unimodality_bound"]

# The paper's epsilon_0: a slope this small counts as zero.
_FLAT = 1e-3
_LARGEST = 1e3
_NUM_ROUNDS = 16
_NUM_NEWTON_STEPS = 8
_NUM_CHECKS = 8


class _Witness(NamedTuple):
    """A point, and the least factor at which it could be a second stationary point."""

    position: Array
    factor: Array


@verb
def unimodality_bound(
    model: Model,
    x: PyTree,
    y: Any,
    u: Any = None,
    *,
    key: Array,
    sampled: Sampled = None,
    given: PyTree = None,
    num_starts: int = 128,
) -> Array:
    """By what factor the residual's variances could grow and still leave its posterior unimodal.

    Vaswani, PF-EIS & PF-MT, Theorem 1 and section 2.2. The theorem's infimum is found by a random search,
    which can overstate it, the more so the more residual directions there are. Use `jax.vmap` to check many
    particles and steps.

    Args:
        model: A model whose transition is driven by Gaussian noise.
        x: One state at the previous step. None is the first step.
        y: This step's observation, with no time axis.
        u: This step's inputs, if the model takes any.
        key: A JAX key.
        sampled: The part of the state that the prior draws, as in `Laplace`. The rest is the residual.
        given: One state from which to take the sampled part; the transition must then be Gaussian. None draws
            that part from the prior.
        num_starts: Starting points in each round of the search, at least 2.

    Returns:
        A scalar. Above 1, `Laplace(sampled=sampled)` is safe for this step; below 1 there may be a second
        mode. It is infinite if none is found below 1000.
    """
    _layout.check_model(model)
    y, u = _data.as_observations(y, has_time_axis=False), _data.as_inputs(u, None)
    x, given = (jax.tree.map(_trees.as_float, state) for state in (x, given))
    num_starts = check_count("num_starts", num_starts, minimum=2)
    return _bound(model, x, y, u, _random.as_key(key), as_sampled(sampled), given, num_starts)


@filter_jit
def _bound(
    model: Model, x: PyTree, y: PyTree, u: PyTree, key: Array, sampled: Any, given: PyTree, num_starts: int
) -> Array:
    bound = BoundModel(model, u)
    index = jnp.int32(x is not None)
    target = Target(bound, index, bound.at(index, y, u).y, u, is_first=x is None)
    for name, state in (("x", x), ("given", given)):
        if state is not None and _trees.describe(state) != _trees.describe(target.layout):
            raise ValueError(
                f"{name} must be one state, of shape {_trees.describe(target.layout)}, but it has shape "
                f"{_trees.describe(state)}. Use jax.vmap for many."
            )
    prior = target.prior(x)
    if prior.noise_size is None:
        raise TypeError(
            f"The bound needs a prior that is driven by Gaussian noise, and {type(prior).__name__} is not. "
            "sj.proposals.Laplace(prior_fraction=0.1) is safe with any number of modes."
        )
    draw_key, search_key = _random.split(key)
    parts = split(prior, target.layout, sampled, draw_key, 0)
    if given is not None:
        if not prior.is_gaussian:
            raise TypeError("given= needs a Gaussian transition. Leave it out to draw the sampled part.")
        loadings = jax.jacfwd(lambda position: _trees.flatten(parts.state(position)))(parts.draw)
        units = jnp.linalg.norm(loadings, axis=1)
        units = jnp.where(units > 0, units, 1.0)
        offset = wrap(_trees.flatten(given) - _trees.flatten(prior.mean), prior.period)
        parts = parts._replace(draw=jnp.linalg.lstsq(loadings / units[:, None], offset / units)[0])

    def energy(residual: Array) -> Array:
        return -target.log_likelihood(parts.state(parts.complete(residual)))

    factor = _search(energy, parts.is_residual, search_key, num_starts)
    return jnp.where(factor < _LARGEST, factor, jnp.inf)


def _search(energy: Callable[[Array], Array], is_residual: Array, key: Array, num_starts: int) -> Array:
    """Each round seeks stationary points at factors below the best so far: half near it, half afresh."""
    size = len(is_residual)

    def explore(best: _Witness, key: Array, index: Array) -> _Witness:
        draw_key, normal_key = _random.split(key)
        cut, reach = _random.uniform(draw_key, (2,), index)
        direction = jnp.where(is_residual, _random.normal(normal_key, (size,), index), 0.0)
        is_near = (index % 2 == 0) & (best.factor < _LARGEST)
        factor = best.factor * jnp.where(is_near, 1 - 0.5 * 1e-3**cut, (10 * best.factor) ** -(cut**2))
        nearby = best.position + 1e-3**reach * jnp.sqrt(factor) * direction
        start = jnp.where(is_near, nearby, 3 * reach * jnp.sqrt(factor) * direction)
        return _least(_newton_path(energy, is_residual, start, factor))

    def improve(number: Array, best: _Witness) -> _Witness:
        starts = jnp.arange(num_starts)
        found = _least(jax.vmap(lambda index: explore(best, _random.fold_in(key, number), index))(starts))
        return _trees.select(found.factor < best.factor, found, best)

    return lax.fori_loop(0, _NUM_ROUNDS, improve, _Witness(jnp.zeros(size), _trees.as_float(_LARGEST))).factor


def _least(witnesses: _Witness) -> _Witness:
    return _trees.take(witnesses, jnp.argmin(witnesses.factor))


def _newton_path(
    energy: Callable[[Array], Array], is_residual: Array, start: Array, factor: Array
) -> _Witness:
    """The iterates of a search for a stationary point of L, which may be a saddle."""
    slope = jax.grad(energy)

    def step(position: Array, _: None) -> tuple[Array, _Witness]:
        gradient = slope(position)
        curvatures, axes = jnp.linalg.eigh(jax.jacfwd(slope)(position))
        along = jax.vmap(lambda share: jax.jvp(slope, (share * position,), (position,))[1])
        on_the_way = matmul(along(jnp.arange(_NUM_CHECKS) / _NUM_CHECKS), position) / jnp.sum(position**2)
        concavity = -jnp.minimum(curvatures[0], on_the_way.min())
        # One over the paper's gamma, in both of its cases; it is negative outside the region G.
        pulls = (_FLAT - jnp.sign(position) * gradient) / jnp.abs(position)
        inverse = jnp.minimum(pulls.min(where=is_residual, initial=jnp.inf), concavity)
        witness = _Witness(position, jnp.where(inverse > 0, 1 / inverse, jnp.inf))
        move = -matmul(axes, matmul(gradient + position / factor, axes) / (curvatures + 1 / factor))
        move *= jnp.minimum(1.0, jnp.sqrt(factor) / jnp.linalg.norm(move))
        return jnp.where(is_residual, position + move, 0.0), witness

    return lax.scan(step, start, length=_NUM_NEWTON_STEPS)[1]
