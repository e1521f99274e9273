"""The real coordinates in which a kernel moves a child, given its parent.

They are the prior's standard normal noise wherever it has some: that serves singular noise and whole
paths, and takes the funnel out of a heavy-tailed law. Otherwise they are the flat state.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax.distributions._base import Distribution, middle_of, nan_unless
from smcjax.distributions._continuous import normal_log_density
from smcjax.distributions._singular import require_full_density
from smcjax.kernels._density import Density, GaussianPrior, LinearMap
from smcjax.model import _layout
from smcjax.model._target import Target
from smcjax.moves._information import fisher_product, precision
from smcjax.proposals._base import Proposal, propose
from smcjax.proposals._prior import is_prior
from smcjax.resampling._weights import log_product


class Child(NamedTuple):
    """One parent's child, as a function of a (k,) position."""

    target: Target
    prior: Distribution
    is_noise: bool

    @property
    def centre(self) -> Array:
        """A position in the middle of the prior."""
        if self.is_noise:
            return jnp.zeros(self.prior.noise_size or 0)
        return middle_of(self.prior)

    def state(self, position: Array) -> PyTree:
        if self.is_noise:
            return _trees.cast_like(self.prior.from_noise(position), self.target.layout)
        return _trees.unflatten(wrap(position, self.prior.period), self.target.layout)

    def position(self, state: PyTree) -> Array:
        """The inverse of `state`, where the coordinates are not noise."""
        flat, period = _trees.flatten(state), self.prior.period
        return flat if period is None else self.centre + wrap(flat - self.centre, period)

    def sample(self, key: Array, index: ArrayLike) -> Array:
        """The position of a draw from the prior."""
        if self.is_noise:
            return _random.normal(key, self.centre.shape, index)
        return self.position(self.prior.sample_at(key, index))

    def log_prior(self, position: Array) -> Array:
        if self.is_noise:
            return nan_unless(self.prior.is_valid, normal_log_density(position, jnp.ones(())).sum())
        log_prior, period = self.prior.log_prob(self.state(position)), self.prior.period
        if period is None:
            return log_prior
        # The density of an angle repeats on the line, so only the turn about the centre may count.
        return jnp.where(jnp.all(jnp.abs(position - self.centre) <= period * 0.500001), log_prior, -jnp.inf)

    def log_likelihood(self, position: Array) -> Array:
        return self.target.log_likelihood(self.state(position))

    def density(self, power: ArrayLike = 1.0) -> Density:
        """The prior times the likelihood to a positive power."""

        def log_density(position: Array) -> Array:
            return log_product(self.log_prior(position), power * self.log_likelihood(position))

        def fisher(position: Array) -> LinearMap:
            product = fisher_product(
                lambda at: self.target.observation(self.state(at)), self.target.y, position
            )
            return lambda vector: product(vector) * power

        def fisher_if_any() -> Callable[[Array], LinearMap] | None:
            try:
                jax.eval_shape(lambda: fisher(self.centre)(self.centre))
            except (TypeError, ValueError):
                return None
            return fisher

        return Density(log_density, fisher_if_any, self._gaussian_prior, self.is_noise)

    def _gaussian_prior(self) -> GaussianPrior | None:
        centre = self.centre
        try:
            return GaussianPrior(centre, jnp.eye(len(centre)) if self.is_noise else precision(self.prior))
        except (TypeError, ValueError):
            return None


class Coordinates(eqx.Module):
    """The coordinates of one step. Make them inside `Target.branch`, since the first step has its own."""

    target: Target
    is_noise: bool = eqx.field(static=True)
    _initial: Distribution | None

    def __init__(self, target: Target, method: str, *, prefer_noise: bool = True) -> None:
        """`method` names the caller in the error for a model that cannot be moved."""
        prior = target.prior(_trees.zeros(target.layout))
        self.target = target
        self.is_noise = prefer_noise and prior.noise_size is not None
        # Held here, the initial covariance is factorised once rather than at each transition.
        self._initial = prior if target.is_first else None
        if self.is_noise:
            return
        _layout.require_real_state(target.layout, method)
        require_full_density(prior, method)
        if prior.has_density is False:
            source = f"{type(target.model).__name__}.{'initial' if target.is_first else 'transition'}"
            remedy = (
                "Use sj.ParticleFilter with no move, which only samples it."
                if prior.noise_size is None
                else "Keep the default coordinates, metric and ancestor move, which work on its noise."
            )
            raise TypeError(f"{method} needs the density of {source}, which has none. {remedy}")

    def child(self, parent: PyTree) -> Child:
        prior = self.target.prior(parent) if self._initial is None else self._initial
        return Child(self.target, prior, self.is_noise)

    def density(self, parent: PyTree) -> Density:
        """The posterior of the child of one parent: a kernel's `density_at`."""
        return self.child(parent).density()

    def states(self, parents: PyTree, positions: Array) -> PyTree:
        """The children at (N, k) positions."""
        return jax.vmap(lambda parent, position: self.child(parent).state(position))(parents, positions)

    def log_likelihoods(self, parents: PyTree, positions: Array) -> Array:
        return jax.vmap(self.target.log_likelihood)(self.states(parents, positions))

    def sample(self, key: Array, parents: PyTree) -> Array:
        """The (N, k) positions of draws from the prior."""
        indices = jnp.arange(_trees.length(parents), dtype=jnp.uint32)
        return jax.vmap(lambda parent, index: self.child(parent).sample(key, index))(parents, indices)


class Drawn(NamedTuple):
    """A proposal's children, as positions."""

    coordinates: Coordinates
    positions: Array  # (N, k)
    log_ratios: Array  # (N,): log prior - log proposal, without the likelihood
    diagnostics: dict[str, Array]


def draw_positions(
    target: Target,
    key: Array,
    proposal: Proposal,
    parents: PyTree,
    log_weights: Array,
    method: str,
    *,
    prefer_noise: bool = True,
) -> Drawn:
    """Propose a child of each parent. A proposal that does not report its noise gets the flat state."""
    if is_prior(proposal):
        coordinates = Coordinates(target, method, prefer_noise=prefer_noise)
        return Drawn(coordinates, coordinates.sample(key, parents), jnp.zeros_like(log_weights), {})
    proposed = propose(proposal, target, key, parents, log_weights)
    coordinates = Coordinates(target, method, prefer_noise=prefer_noise and proposed.noise is not None)
    if coordinates.is_noise and proposed.noise is not None:
        return Drawn(coordinates, proposed.noise, proposed.log_ratios, proposed.diagnostics)
    positions = jax.vmap(lambda parent, x: coordinates.child(parent).position(x))(parents, proposed.particles)
    return Drawn(coordinates, positions, proposed.log_ratios, proposed.diagnostics)
