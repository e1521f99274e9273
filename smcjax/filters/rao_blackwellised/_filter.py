"""The Rao-Blackwellised particle filter, for models that are linear and Gaussian given part of the state.

Chen and Liu 2000, Mixture Kalman Filters; Schön, Gustafsson and Nordlund 2005, Marginalized Particle Filters
for Mixed Linear/Nonlinear State-Space Models.
"""

import numbers
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import suggest
from smcjax._numerics._linalg import matmul
from smcjax._numerics._names import path_name
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.particle._selection import select
from smcjax.filters.rao_blackwellised._conditional_kalman import Component, correct, predict
from smcjax.filters.rao_blackwellised._state import Entries, MixtureState
from smcjax.gradients._path import _refuse_simulated_integers
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.resampling._base import Resampler, ResamplingFunction, as_resampler
from smcjax.resampling._weights import reweight

__all__ = ["RaoBlackwellised"]


class RaoBlackwellised(Method):
    """The Rao-Blackwellised particle filter (RBPF), or mixture Kalman filter.

    Particles sample part of the state, each with a Kalman filter for the linear part (Chen and Liu 2000;
    Schön, Gustafsson and Nordlund 2005). Sampled entries may depend on linear ones, and their noises may be
    correlated.

    The likelihood is unbiased if the linear entries enter only the means of Gaussian laws, and linearly. If
    not, each particle runs an EKF, which is an approximation. There is no smoother.

    Args:
        num_particles: The number of particles.
        linear: Names of parts of the state, such as `"velocity"` or `"target.velocity"`, or positions in the
            flat state. By default every real entry, which leaves the integers to the particles.
        resampler: As in `sj.ParticleFilter`, but not `OptimalTransport` or `Kernel`.
        threshold: The fraction of the particles below which the ESS triggers resampling.
    """

    num_particles: int = eqx.field(static=True)
    linear: tuple[str | int, ...] | None = eqx.field(static=True)
    resampler: Resampler | ResamplingFunction
    threshold: float = eqx.field(static=True)

    def __init__(
        self,
        num_particles: int,
        *,
        linear: str | int | Iterable[str | int] | None = None,
        resampler: Resampler | ResamplingFunction = resampling.systematic,
        threshold: float = 0.5,
    ) -> None:
        checked = ParticleFilter(num_particles, resampler=resampler, threshold=threshold)
        if not checked.has_genealogy:
            raise TypeError(
                f"sj.RaoBlackwellised cannot blend particles, as {type(resampler).__name__} does. Use "
                "sj.resampling.systematic."
            )
        self.num_particles, self.resampler, self.threshold = (
            checked.num_particles,
            resampler,
            checked.threshold,
        )
        if linear is None:
            self.linear = None
            return
        given = list(linear) if isinstance(linear, Iterable) and not isinstance(linear, str) else [linear]
        if not given or not all(
            isinstance(e, str | numbers.Integral) and not isinstance(e, bool) for e in given
        ):
            raise TypeError(f"linear must hold names or positions of entries of the state, not {linear!r}.")
        self.linear = tuple(entry if isinstance(entry, str) else int(entry) for entry in given)

    def start(self, model: Model, layout: PyTree) -> MixtureState:
        linear = _find_entries(layout, self.linear)
        cloud = ParticleState.placeholder(layout, self.num_particles)
        factors = jnp.zeros((self.num_particles, len(linear.positions), len(linear.positions)))
        return MixtureState(cloud.particles, factors, cloud.log_weights, cloud.ess, cloud.period, linear)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: MixtureState, key: Array) -> tuple[MixtureState, Estimate]:
        selection_key, proposal_key = _random.split(key)
        indices, linear = lax.iota(jnp.uint32, self.num_particles), state.linear
        components = Component(state.means, state.factors)
        cloud = ParticleState(components, state.log_weights, indices, state.ess, state.period)

        def propagate(target: Target) -> tuple[Component, Array, Array]:
            parents, log_weights, _, resampled = select(
                target, cloud, selection_key, resampler=as_resampler(self.resampler), threshold=self.threshold
            )
            children, log_validity, surrogates = jax.vmap(
                lambda index, parent: predict(target, linear, proposal_key, index, parent)
            )(indices, parents)
            surrogates += _refuse_simulated_integers(target, _trees.take(parents.mean, 0))
            return children, log_weights + with_derivative(log_validity, surrogates), resampled

        predicted, log_weights, resampled = target.branch(propagate)
        corrected, log_likelihoods = jax.vmap(lambda one: correct(target, linear, one))(predicted)
        product = reweight(log_weights, log_likelihoods)
        means, factors = _trees.select(product.is_impossible, predicted, corrected)
        cloud, estimate = cloud.weigh(means, product.log_weights, target.period, peak=product.peak)

        weights = jnp.exp(cloud.log_weights)
        within = matmul(weights, jnp.where(weights[:, None] > 0, jnp.sum(factors**2, axis=-1), 0.0))
        variance = linear.write(estimate.variance, linear.read(estimate.variance) + within)
        state = state.replace(
            means=means, factors=factors, log_weights=cloud.log_weights, ess=cloud.ess, period=cloud.period
        )
        increment, ess = product.report(_trees.as_float(estimate.log_likelihood_increment), cloud.ess)
        return state, Estimate(increment, estimate.mean, variance, ess, {"resampled": resampled})


def _find_entries(layout: PyTree, linear: tuple[str | int, ...] | None) -> Entries:
    paths, leaves = zip(*jax.tree.leaves_with_path(layout), strict=True)
    sizes = [leaf.size for leaf in leaves]
    names = np.repeat([path_name(path) for path in paths], sizes)
    is_real = np.repeat([_trees.is_real(leaf) for leaf in leaves], sizes)
    if linear is None and (is_real.all() or not is_real.any()):
        raise ValueError(
            f"This state, of shape {_trees.describe(layout)}, does not mix integers with real numbers. "
            "Say which real entries are linear, as in linear='velocity' or linear=[1, 3], "
            "or use sj.ParticleFilter."
        )
    chosen = is_real.copy() if linear is None else np.zeros_like(is_real)
    for entry in linear or ():
        if isinstance(entry, str):
            matches = (names == entry) | np.array(
                [name.startswith((entry + ".", entry + "[")) for name in names]
            )
            hint = suggest(entry, set(names.tolist())) if names[0] else "It is one array: give positions."
        else:
            matches, hint = np.arange(len(names)) == entry, f"Positions run from 0 to {len(names) - 1}."
        if not matches.any():
            raise ValueError(f"linear holds {entry!r}, which is not in the state. {hint}")
        if not is_real[matches].all():
            raise ValueError(f"linear holds {entry!r}, but integers cannot be Gaussian. Leave it out.")
        chosen |= matches
    return Entries(tuple(np.flatnonzero(chosen).tolist()))
