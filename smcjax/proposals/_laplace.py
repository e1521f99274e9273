"""Proposals at the mode of each particle's own posterior.

Vaswani, PF-EIS & PF-MT: New Particle Filtering Algorithms for Multimodal Observation Likelihoods and
Large Dimensional State Spaces, Algorithms 1 and 2.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._linalg import matmul, solve_lower
from smcjax.model._target import Target
from smcjax.proposals._base import LogRatios, Proposal, Proposed, determines_noise
from smcjax.proposals._newton import Energy, Search, minimise
from smcjax.proposals._split import Sampled, Split, as_sampled, split

__all__ = ["Laplace", "ModeTracking"]

# The key itself draws from the prior, as in the bootstrap filter. No particle has this index.
_RESIDUAL_STREAM = 2**32 - 1
_MAX_MATRIX_ENTRIES = 2**24


class _Choice(NamedTuple):
    position: Array
    log_proposal: Array
    search: Search
    found: Array


class _Gaussian(NamedTuple):
    """The law under which (position - `mode`) `lower` + `offset` is standard normal."""

    mode: Array
    lower: Array
    offset: Array
    search: Search
    found: Array

    @property
    def log_determinant(self) -> Array:
        return jnp.log(jnp.diagonal(self.lower)).sum()


class _AtMode(Proposal):
    """Sample a part from the prior, search the rest for a mode, and fall back on the prior without one."""

    sampled: Any
    max_iterations: int = eqx.field(static=True)

    _may_close_over_parameters: ClassVar[bool] = False

    @abc.abstractmethod
    def _choose(self, parts: Split, energy: Energy, key: Array, index: Array) -> _Choice:
        """Where the residual goes."""

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        residual_key = _random.fold_in(key, jnp.uint32(_RESIDUAL_STREAM))
        fixed = stop_gradient(target)

        def one(row: tuple[PyTree, Array]) -> Proposed:
            parent, index = row
            parts = split(target.prior(parent), target.layout, self.sampled, key, index)
            # The search is a loop of unknown length, and no derivative needs to pass through it.
            still = split(
                fixed.prior(stop_gradient(parent)), target.layout, stop_gradient(self.sampled), key, index
            )
            choice = self._choose(still, _energy(fixed, still), residual_key, index)
            guided = choice.found & target.is_observed
            position = parts.complete(jnp.where(guided, choice.position, parts.draw))
            log_ratio = jnp.where(guided, parts.log_prior(position) - choice.log_proposal, 0.0)
            # A particle of weight zero lives on until resampling, so keep it where the model is defined.
            position = jnp.where(log_ratio == -jnp.inf, parts.draw, position)
            counts = {"failed": ~choice.found & target.is_observed, "steps": choice.search.num_iterations}
            return Proposed(parts.state(position), log_ratio, counts, parts.noise(position))

        drawn = _map_rows(target, one, (parents, lax.iota(jnp.uint32, len(log_weights))))
        diagnostics = {
            "failed_searches": drawn.diagnostics["failed"].sum(dtype=jnp.int32),
            "search_iterations": drawn.diagnostics["steps"].max(),
        }
        return drawn._replace(diagnostics=diagnostics)


class Laplace(_AtMode):
    """The Laplace approximation to each particle's optimal proposal. With `sampled`, this is PF-EIS.

    Vaswani, PF-EIS & PF-MT, Algorithms 1 and 2. It draws from a Gaussian at the mode of the particle's
    posterior, and so misses a second mode and heavy tails.

    A transition driven by Gaussian noise is searched in that noise, so it needs no density. Any other needs a
    density and a mean, and can be split only by coordinates. For k noise entries, a particle costs a Newton
    search and one (k, k) Hessian.

    A particle whose search fails is drawn from the prior, and the likelihood stays unbiased.
    `diagnostics["failed_searches"]` counts those, and `"search_iterations"` is the longest search.

    Args:
        sampled: The part of the state that the prior draws first, so that the rest has a single mode: an
            integer K for the K directions of largest noise, a list of coordinates of the flattened state, a
            (d, K) basis of it, or a function that picks the part out of a state. Integer leaves are always
            sampled; None samples nothing else.
        prior_fraction: The share of the prior, from 0 to 1, in a defensive mixture with the Gaussian. It
            keeps every weight below the likelihood divided by that share. None mixes in no prior.
        max_iterations: The most Newton steps in one search.
    """

    prior_fraction: Array | None

    def __init__(
        self, *, sampled: Sampled = None, prior_fraction: float | None = None, max_iterations: int = 50
    ) -> None:
        self.sampled = as_sampled(sampled)
        self.max_iterations = check_count("max_iterations", max_iterations)
        if prior_fraction is not None:
            check_values("prior_fraction", prior_fraction, lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
        self.prior_fraction = None if prior_fraction is None else _trees.as_float(prior_fraction)

    def log_ratio(self, target: Target, parent: PyTree, child: PyTree) -> Array:
        return self._log_ratio(target, parent, child, None)

    def _density(self, target: Target, *, knows_noise: bool) -> LogRatios | None:
        prior = target.prior(_trees.zeros(target.layout))
        if prior.noise_size is not None and not (knows_noise or determines_noise(prior)):
            return None
        return lambda *rows: _map_rows(target, lambda row: self._log_ratio(target, *row), rows)

    def _log_ratio(self, target: Target, parent: PyTree, child: PyTree, noise: Array | None) -> Array:
        parts = split(target.prior(parent), target.layout, self.sampled, jax.random.key(0), 0, child, noise)
        gaussian = self._approximate(parts, _energy(target, parts))
        log_ratio = parts.log_prior(parts.draw) - self._log_proposal(parts, gaussian, parts.draw)
        return jnp.where(gaussian.found & target.is_observed, log_ratio, 0.0)

    def _approximate(self, parts: Split, energy: Energy) -> _Gaussian:
        search = minimise(energy, jnp.zeros_like(parts.draw), self.max_iterations)
        gradient, hessian_times = jax.linearize(jax.grad(energy), search.position)
        identity = jnp.eye(len(gradient))
        # The margin keeps rounding from making a very sharp mode look like a saddle.
        hessian = jax.vmap(hessian_times)(identity) * (1 + 4 * jnp.finfo(gradient.dtype).eps * identity)
        lower = jnp.linalg.cholesky(hessian)
        # One more Newton step is now free, and makes the proposal optimal for a linear Gaussian model.
        offset = solve_lower(lower, gradient)
        found = search.converged & (jnp.sum(offset**2) < 1)
        lower, offset, mode = _trees.select(found, (lower, offset, search.position), (identity, 0.0, 0.0))
        return _Gaussian(mode, lower, offset, search, found)

    def _choose(self, parts: Split, energy: Energy, key: Array, index: Array) -> _Choice:
        normal_key, mixture_key = _random.split(key)
        gaussian = self._approximate(parts, energy)
        standard = _random.normal(normal_key, gaussian.mode.shape, index)
        position = gaussian.mode + solve_lower(gaussian.lower, standard - gaussian.offset, transposed=True)
        if self.prior_fraction is None:
            log_proposal = parts.log_standard(standard) + gaussian.log_determinant
        else:
            from_prior = _random.uniform(mixture_key, (), index) < stop_gradient(self.prior_fraction)
            position = jnp.where(from_prior, parts.draw, position)
            log_proposal = self._log_proposal(parts, gaussian, position)
        return _Choice(position, log_proposal, gaussian.search, gaussian.found)

    def _log_proposal(self, parts: Split, gaussian: _Gaussian, position: Array) -> Array:
        standard = matmul(position - gaussian.mode, gaussian.lower) + gaussian.offset
        log_gaussian = parts.log_standard(standard) + gaussian.log_determinant
        if self.prior_fraction is None:
            return log_gaussian
        share, log_prior = stop_gradient(self.prior_fraction), parts.log_prior(parts.complete(position))
        return jnp.logaddexp(jnp.log1p(-share) + log_gaussian, jnp.log(share) + log_prior)


class ModeTracking(_AtMode):
    """Mode tracking (PF-MT): draw a part of the state from the prior, and put the rest at its mode.

    Vaswani, PF-EIS & PF-MT, Algorithms 1 and 2. It forms no Hessian, so it suits a large state with few
    particles. It is an approximation, good when the residual noise is small: it understates the variance
    however many particles there are, and gives no likelihood. The transitions that it takes, the fallback and
    the diagnostics are those of `Laplace`.

    Args:
        sampled: The part that the prior draws, as in `Laplace`.
        max_iterations: The most Newton steps in one search.
    """

    def __init__(self, *, sampled: Sampled, max_iterations: int = 50) -> None:
        self.sampled = as_sampled(sampled)
        self.max_iterations = check_count("max_iterations", max_iterations)

    @property
    def has_likelihood(self) -> bool:
        return False

    def _choose(self, parts: Split, energy: Energy, key: Array, index: Array) -> _Choice:
        # No Hessian would reveal a saddle at the centre, where symmetric models have one. So start beside it.
        start = jnp.where(parts.is_residual, 0.01 * _random.normal(key, parts.draw.shape, index), 0.0)
        search = minimise(energy, start, self.max_iterations)
        return _Choice(search.position, parts.log_standard(jnp.zeros_like(start)), search, search.converged)


def _map_rows(target: Target, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """In batches, if a Hessian for every row would take too much memory."""
    size = target.prior(_trees.zeros(target.layout)).noise_size or _trees.size(target.layout)
    batch_size = max(1, _MAX_MATRIX_ENTRIES // size**2)
    if _trees.length(rows) <= batch_size:
        return jax.vmap(function)(rows)
    return lax.map(function, rows, batch_size=batch_size)


def _energy(target: Target, parts: Split) -> Energy:
    """Minus the log posterior of the residual. The sampled entries get a unit bowl, and stay at zero."""

    def energy(residual: Array) -> Array:
        position = parts.complete(residual)
        bowl = 0.5 * jnp.sum(jnp.where(parts.is_residual, 0.0, residual) ** 2)
        return bowl - parts.log_prior(position) - target.log_likelihood(parts.state(position))

    return energy
