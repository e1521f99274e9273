"""Invertible particle flows as proposals.

Li and Coates 2017, Particle Filtering with Invertible Particle Flow; Han and Nakamura, The Application
of Zig-Zag Sampler in Sequential Markov Chain Monte Carlo, section III-C.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._checks import check_count
from smcjax._numerics._dependence import depends_on
from smcjax._numerics._linalg import matmul, solve_lower, triangular
from smcjax._numerics._spaces import refusal
from smcjax._numerics.cpu import by_platform
from smcjax.distributions._base import Distribution
from smcjax.distributions._foreign import Foreign
from smcjax.distributions._singular import require_full_density
from smcjax.model import _layout
from smcjax.model._target import Target, bulk_noise
from smcjax.proposals._base import LogRatios, Proposal, Proposed, determines_noise
from smcjax.proposals._factors import Cholesky, Factor, InverseCholesky
from smcjax.proposals._flow_equation import Gain, Transport, expand, integrate, schedule
from smcjax.resampling import _weights
from smcjax.resampling._moments import moments

__all__ = ["EDH", "LEDH"]

# The entries of one matrix for each particle of a chunk. About ten such arrays are alive at once.
_CHUNK_ENTRIES = 2**21


class Gaussian(NamedTuple):
    """The mean and covariance that a flow takes its prior to have."""

    mean: Array  # (d,)
    factor: Array  # (d, k)


class Transported(NamedTuple):
    """Where the flow takes one particle, in units of its prior's factor."""

    position: Array  # (k,)
    log_determinant: Array
    diverged: Array


class AffineMap(NamedTuple):
    """A flow's map of whitened draws, which depends on the particle's own prior but not on its draw."""

    forward: Callable[[Gaussian, Array], Transported]
    invert: Callable[[], Callable[[Gaussian, Array], Transported]]  # the determinant stays that of `forward`


class Flow(Proposal):
    """Draw from the transition, then move the draw by an affine map that does not depend on it."""

    num_steps: int = eqx.field(static=True)

    _may_close_over_parameters: ClassVar[bool] = False

    def __init__(self, *, num_steps: int = 12) -> None:
        self.num_steps = check_count("num_steps", num_steps)

    @abc.abstractmethod
    def _conditional_map(self, target: Target, typical: Gaussian) -> AffineMap:
        """The map of each particle's draw, given the prior of a typical parent."""

    @abc.abstractmethod
    def _marginal_map(self, target: Target, predicted: Gaussian) -> Callable[[Array], tuple[Array, Array]]:
        """The map from a whitened draw of the whole prediction to its image, and whether it diverged."""

    def _map_rows(self, target: Target, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        return jax.vmap(function)(rows)

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        return _FixedFlow.of(self, target, parents, log_weights).propose(target, key, parents, log_weights)

    def _fixed_by(self, target: Target, parents: PyTree, log_weights: Array) -> Proposal:
        if any("propose" in vars(kind) for kind in type(self).__mro__ if kind not in Flow.__mro__):
            return self  # a subclass that draws in its own way
        return _FixedFlow.of(self, target, parents, log_weights)


class _FixedFlow(Proposal):
    """A flow whose typical parent is chosen. A child then has a density, given its own parent alone.

    That is the prior's density where the child came from, over the determinant (Han and Nakamura, equation
    13). Their Algorithm 5 keeps the map of LEDH when a chain changes its ancestor. But the map belongs to the
    ancestor, so here it is built anew for the one that the chain has.
    """

    flow: Flow
    typical: Distribution
    transport: AffineMap

    @classmethod
    def of(cls, flow: Flow, target: Target, parents: PyTree, log_weights: Array) -> "_FixedFlow":
        name = f"sj.proposals.{type(flow).__name__}"
        _layout.require_real_state(target.layout, name)
        if target.bound.has_groups:
            raise TypeError(refusal(name))
        typical_parent, _ = moments(_weights.exponentiate(log_weights), parents, target.period)
        typical = target.prior(typical_parent)
        _require_full_support(typical, name)
        return cls(flow, typical, flow._conditional_map(target, _moments(typical)))

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        def one(row: tuple[PyTree, Array, Array | None]) -> tuple[Proposed, Array]:
            parent, index, noise = row
            prior = target.prior(parent)
            require_full_density(prior, "A particle flow")
            own = _moments(prior)
            if prior.is_gaussian:
                start = _random.normal(key, own.factor.shape[1:], index) if noise is None else noise
            else:
                drawn = prior.sample_at(key, index)
                whitener = solve_lower(own.factor, jnp.eye(len(own.mean)))
                start = matmul(whitener, _trees.flatten(drawn) - own.mean)
            end, log_determinant, diverged = self.transport.forward(own, start)
            particle = _trees.unflatten(wrap(own.mean + matmul(own.factor, end), prior.period), target.layout)
            if prior.is_gaussian:
                log_ratio = _log_normal_ratio(start, end)
            else:
                log_ratio = prior.log_prob(particle) - prior.log_prob(drawn)
            proposed = Proposed(particle, log_ratio + log_determinant, {}, end if prior.is_gaussian else None)
            return proposed, diverged

        count = len(log_weights)
        noises = bulk_noise(self.typical, key, count, is_sharded=target.mesh is not None)
        proposed, diverged = self.flow._map_rows(target, one, (parents, lax.iota(jnp.uint32, count), noises))
        return proposed._replace(diagnostics={"flow_divergence_rate": _trees.as_float(diverged).mean()})

    def _density(self, target: Target, *, knows_noise: bool) -> LogRatios | None:
        if self.typical.is_gaussian and not knows_noise:
            size, rank = self.typical.factor.shape
            if size != rank or not determines_noise(self.typical):
                return None
        backward = self.transport.invert()

        def factors(prior: Distribution) -> tuple[Array, Array]:
            factor = _moments(prior).factor
            return factor, jnp.linalg.inv(factor)

        # A chain asks at every sweep, and the compiler does not move a factorisation out of a loop.
        varies = knows_noise or depends_on(lambda parent: target.prior(parent).factor, target.layout)
        shared = None if varies else factors(self.typical)

        def one(row: tuple[PyTree, PyTree, Array | None]) -> Array:
            parent, child, end = row
            prior = target.prior(parent)
            if end is None:
                factor, inverse = shared or factors(prior)
                own = Gaussian(_trees.flatten(prior.mean), factor)
                end = matmul(inverse, _trees.flatten(child) - own.mean)
            else:
                own = _moments(prior)
            start, log_determinant, _ = backward(own, end)
            if prior.is_gaussian:
                return _log_normal_ratio(start, end) + log_determinant
            drawn = _trees.unflatten(own.mean + matmul(own.factor, start), target.layout)
            return prior.log_prob(child) - prior.log_prob(drawn) + log_determinant

        return lambda *rows: self.flow._map_rows(target, one, rows)


class EDH(Flow):
    """The exact Daum-Huang (EDH) particle flow as a proposal: PF-PF (EDH) of Li and Coates (2017).

    One linearisation of the observation serves all the particles. The flow starts from the transition's own
    mean and covariance, so on a linear Gaussian observation it tends to the optimal proposal. The weights are
    exact for any `num_steps`, and the likelihood estimate is unbiased.

    The state is real, and the transition and the observation have a mean and a covariance, which may depend
    on the state. A Gaussian transition may be singular and may hold angles. Any other needs a density that is
    positive everywhere. Where a flow is not finite, the draw is left where it fell, and
    `diagnostics["flow_divergence_rate"]` is the fraction of such draws.

    Args:
        num_steps: Steps of pseudo-time, each of cost O(d^3). They build the map once at each time step, and a
            particle then costs O(d^2).
    """

    def _conditional_map(self, target: Target, typical: Gaussian) -> AffineMap:
        (shared, response), period = self._shared_map(target, typical), target.period

        def centre(own: Gaussian) -> Array:
            return shared.centre + matmul(wrap(own.mean - typical.mean, period), response.T)

        def forward(own: Gaussian, start: Array) -> Transported:
            end = centre(own) + matmul(start, shared.deviations.T)
            return Transported(end, shared.log_determinant, shared.diverged)

        def invert() -> Callable[[Gaussian, Array], Transported]:
            inverse = jnp.linalg.inv(shared.deviations)
            return lambda own, end: Transported(
                matmul(end - centre(own), inverse.T), shared.log_determinant, shared.diverged
            )

        return AffineMap(forward, invert)

    def _marginal_map(self, target: Target, predicted: Gaussian) -> Callable[[Array], tuple[Array, Array]]:
        shared, _ = self._shared_map(target, predicted)
        return lambda start: (shared.centre + matmul(shared.deviations, start), shared.diverged)

    def _shared_map(self, target: Target, prior: Gaussian) -> tuple[Transport, Array]:
        """The flow from this prior, and the (k, d) response of its end to a change in the prior's mean."""
        size, rank = prior.factor.shape

        def build(form: type[Factor]) -> tuple[Transport, Array]:
            times = schedule(target, *prior, self.num_steps, form)
            shared = integrate(target, *prior, times, jnp.zeros(rank), jnp.eye(rank), form)
            # A parent that predicts another mean meets another innovation, which the final gain passes on.
            slopes, _ = expand(target, prior.mean + matmul(prior.factor, shared.centre), jnp.eye(size), form)
            response = -Gain.at(matmul(slopes, prior.factor), 1.0, form)(slopes)
            return shared, jnp.where(jnp.isfinite(response).all() & ~shared.diverged, response, 0.0)

        return by_platform(cpu=lambda: build(Cholesky), accelerator=lambda: build(InverseCholesky))


class LEDH(Flow):
    """The localised exact Daum-Huang (LEDH) flow as a proposal: PF-PF (LEDH) of Li and Coates (2017).

    Each particle linearises the observation along a path of its own, which starts at the mean of its
    transition. That helps when the parents lie so far apart that no one linearisation serves them all.
    Particles are taken in chunks, so the memory for matrices does not grow with their number. The limits and
    the diagnostics are those of `EDH`.

    Args:
        num_steps: Steps of pseudo-time. Each costs O(d^3) for each particle, unless the observation is linear
            and no covariance depends on the state: the particles then share their matrices.
    """

    def _conditional_map(self, target: Target, typical: Gaussian) -> AffineMap:
        times = schedule(target, *typical, self.num_steps)

        def forward(own: Gaussian, start: Array) -> Transported:
            moved = integrate(target, *own, times, jnp.zeros_like(start), start[:, None])
            return Transported(moved.centre + moved.deviations[:, 0], moved.log_determinant, moved.diverged)

        def backward(own: Gaussian, end: Array) -> Transported:
            moved = integrate(target, *own, times, jnp.zeros_like(end), jnp.eye(len(end)))
            start = jnp.linalg.solve(moved.deviations, end - moved.centre)
            return Transported(start, moved.log_determinant, moved.diverged)

        return AffineMap(forward, lambda: backward)

    def _marginal_map(self, target: Target, predicted: Gaussian) -> Callable[[Array], tuple[Array, Array]]:
        times = schedule(target, *predicted, self.num_steps)

        def transport(start: Array) -> tuple[Array, Array]:
            moved = integrate(target, *predicted, times, start, jnp.zeros((len(start), 0)))
            return moved.centre, moved.diverged

        return transport

    def _map_rows(self, target: Target, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        count, side = _trees.length(rows), max(_trees.size(target.layout), _trees.size(target.y))
        num_chunks = math.ceil(count / max(_CHUNK_ENTRIES // side**2, 1))
        # The last row is repeated to fill the last chunk: a remainder would be compiled a second time.
        chunks = jnp.arange(num_chunks * math.ceil(count / num_chunks)).reshape(num_chunks, -1)
        results = lax.map(lambda chunk: jax.vmap(function)(_trees.take(rows, chunk)), chunks)
        return jax.tree.map(lambda leaf: leaf.reshape(chunks.size, *leaf.shape[2:])[:count], results)


def _moments(prior: Distribution) -> Gaussian:
    return Gaussian(
        _trees.flatten(prior.mean), prior.factor if prior.is_gaussian else triangular(prior.factor)
    )


def _log_normal_ratio(start: Array, end: Array) -> Array:
    return jnp.sum((start - end) * (start + end)) / 2


def _require_full_support(prior: Distribution, name: str) -> None:
    """A map would shift the edges of a support, and leave a part of the posterior without particles."""
    if prior.is_gaussian:
        return
    parts = jax.tree.leaves(prior, is_leaf=lambda node: isinstance(node, Foreign))
    supports = [getattr(part.wrapped, "support", None) for part in parts if isinstance(part, Foreign)]
    supports = [getattr(support, "base_constraint", support) for support in supports if support is not None]
    restricted = any(type(support).__name__.lstrip("_") not in ("Real", "RealVector") for support in supports)
    if restricted or not prior.has_fixed_support or prior.period is not None:
        raise TypeError(
            f"{name} needs an initial law and a transition that are Gaussian, or have a positive density "
            f"on all of the real line, but this {type(getattr(prior, 'wrapped', prior)).__name__} is bounded "
            "or holds angles. Transform the state, or use sj.proposals.Linearised()."
        )
