"""The densities between a modified prior, at level 0, and the posterior, at level 1.

Level (e, m) has the drift (1 - e) modified + e true, and the likelihood to the power m: equations 3.16 and
3.17 of the drift homotopy thesis. A change of drift shifts the mean of the transition's noise, so the
densities exist even where the noise is singular. The part of a change that no noise can make is left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul
from smcjax.distributions._euler_maruyama import EulerMaruyama, colour, flatten_like
from smcjax.kernels._density import Density, GaussianPrior
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.moves._coordinates import Child
from smcjax.moves._past import NoPast
from smcjax.moves._window import Lines
from smcjax.resampling._weights import log_product

Drift = Callable[[Model, PyTree, PyTree, PyTree], PyTree]


class Level(NamedTuple):
    """One of the densities. The posterior has 1 for both."""

    drift: Array  # the share of the true drift
    power: Array  # of the likelihood


class Terms(NamedTuple):
    """All that the density at any level needs to know of a position."""

    log_prior: Array  # under the true drift
    alignment: Array  # the product of the noise with its shift at level 0
    squared_shift: Array
    log_likelihood: Array

    def log_density(self, level: Level) -> Array:
        rest = 1 - level.drift
        log_prior = self.log_prior + rest * self.alignment - rest**2 * self.squared_shift / 2
        # What the prior rules out stays out, even if the likelihood is not defined there.
        counted = (level.power > 0) & (self.log_prior != -jnp.inf)
        return log_prior + jnp.where(counted, level.power * self.log_likelihood, 0.0)

    def log_ratio(self, level: Array, step: Array) -> Array:
        """The change of the log density as the drift and the power rise by one positive step."""
        shifted = (1 - level - step / 2) * self.squared_shift - self.alignment
        return step * (shifted + self.log_likelihood)

    def of_drift(self) -> "Terms":
        """The terms whose `log_ratio` is that of a step of the drift alone."""
        return self._replace(log_likelihood=jnp.zeros_like(self.log_likelihood))


class Point(NamedTuple):
    """What a position stands for."""

    state: PyTree
    noise: Array  # under the true drift; the position itself, where the prior has no noise
    terms: Terms


class Bridge(NamedTuple):
    """One parent's densities. The noise of a Gaussian transition has mean `shift` at level 0."""

    child: Child
    shift: Array

    def sample(self, key: Array, index: ArrayLike, level: float) -> Array:
        """A draw from the prior of a level."""
        return self.child.sample(key, index) + (1 - level) * self.shift

    def locate(self, position: Array) -> Point:
        state = self.child.state(position)
        log_prior, log_likelihood = self.child.log_prior(position), self.child.target.log_likelihood(state)
        terms = Terms(log_prior, jnp.sum(position * self.shift), jnp.sum(self.shift**2), log_likelihood)
        return Point(state, position, terms)


class _Path(Child):
    """A position is the path itself, in units of a substep's noise, rather than the noise that drives it."""

    def state(self, position: Array) -> PyTree:
        return DiffusionBridge(self, None).locate(position).state

    def _gaussian_prior(self) -> GaussianPrior:
        paths = DiffusionBridge(self, None)
        count, size = paths.law.num_substeps, paths.law.noise_size
        differences = np.eye(count) - np.eye(count, k=-1)
        brownian = jnp.kron(jnp.eye(size // count), _trees.as_float(differences.T @ differences))
        return GaussianPrior(paths.drive(jnp.zeros(size), 1.0), brownian)


class DiffusionBridge(NamedTuple):
    """One parent's densities over the substeps of a stochastic differential equation."""

    child: Child
    drift: Callable[[PyTree], PyTree] | None

    @property
    def law(self) -> EulerMaruyama:
        assert isinstance(self.child.prior, EulerMaruyama)
        return self.child.prior

    def sample(self, key: Array, index: ArrayLike, level: float) -> Array:
        """A draw from the prior of a level."""
        return self.drive(_random.normal(key, (self.law.noise_size,), index), level)

    def drive(self, standard: Array, level: float) -> Array:
        """The position to which standard normal noise leads under the drift of a level."""

        def substep(flat: Array, row: Array) -> tuple[Array, Array]:
            displacement, spread, offset, shift = self._coefficients(flat)
            noise = row + (1 - level) * shift
            return flat + (displacement + colour(spread, noise)), noise + offset

        _, strides = lax.scan(substep, _trees.flatten(self.law.start), self._rows(standard))
        return (jnp.cumsum(strides, axis=0) if isinstance(self.child, _Path) else strides).T.ravel()

    def locate(self, position: Array) -> Point:
        def substep(flat: Array, stride: Array) -> tuple[Array, PyTree]:
            displacement, spread, offset, shift = self._coefficients(flat)
            noise = stride - offset
            return flat + (displacement + colour(spread, noise)), (noise, shift)

        rows = self._rows(position)
        strides = jnp.diff(rows, axis=0, prepend=0.0) if isinstance(self.child, _Path) else rows
        end, (noise, shift) = lax.scan(substep, _trees.flatten(self.law.start), strides)
        state = _trees.unflatten(end, self.child.target.layout)
        log_likelihood = self.child.target.log_likelihood(state)
        terms = Terms(-jnp.sum(noise**2) / 2, jnp.sum(noise * shift), jnp.sum(shift**2), log_likelihood)
        return Point(state, noise.T.ravel(), terms)

    def _rows(self, vector: Array) -> Array:
        return vector.reshape(-1, self.law.num_substeps).T

    def _coefficients(self, flat: Array) -> tuple[Array, Array, Array, Array]:
        """A substep's displacement and spread, its stride at zero noise, and its noise's mean at level 0."""
        displacement, spread = self.law.displacement(flat), self.law.spread(flat)
        offset = shift = jnp.zeros(spread.shape[-1])
        if isinstance(self.child, _Path):
            offset = _whiten(spread, displacement)
        if self.drift is not None:
            change = self.law.displacement(flat, self.drift) - displacement
            shift = _whiten(spread, _usable(change, self.child.target))
        return displacement, spread, offset, shift


def bridge(child: Child, parent: PyTree, drift: Drift | None, as_path: bool) -> Bridge | DiffusionBridge:
    """The densities of one parent's child. The first step has no drift to modify."""
    target, prior = child.target, child.prior
    if isinstance(prior, EulerMaruyama) and not target.is_first:
        at_state = None if drift is None else lambda x: drift(target.model, x, target.y, target.u)
        return DiffusionBridge(_Path(*child) if as_path else child, at_state)
    if drift is None or target.is_first:
        return Bridge(child, jnp.zeros(1))
    if not (prior.is_gaussian and child.is_noise):
        raise TypeError(
            "A modified drift needs a transition that is Gaussian or an sj.EulerMaruyama, and a kernel whose "
            "metric may refer to its noise. Leave out drift= to bridge the likelihood alone."
        )
    modified = flatten_like(drift(target.model, parent, target.y, target.u), parent, "The modified drift")
    change = wrap(modified - _trees.flatten(prior.mean), prior.period)
    return Bridge(child, _whiten(prior.factor, _usable(change, target)))


class Bridges(NamedTuple):
    """The densities of all the particles. The earlier steps of a window are the same at every level."""

    past: NoPast
    drift: Drift | None
    as_path: bool

    @property
    def mesh(self) -> Mesh | None:
        return self.past.coordinates.target.mesh

    def sample(self, key: Array, parents: PyTree, level: float) -> Array:
        """The present step's (N, k) positions, from the prior of a level."""
        indices = jnp.arange(_trees.length(parents), dtype=jnp.uint32)
        return jax.vmap(lambda parent, index: self._of(parent).sample(key, index, level))(parents, indices)

    def locate(self, lines: Lines) -> Point:
        return jax.vmap(self._locate)(*lines)

    def density(self, anchor: PyTree, level: Level) -> Density:
        power = level.power
        tempered = (
            self.past.density(anchor, power) if self.past.size else self._of(anchor).child.density(power)
        )
        return tempered._replace(log_density=lambda at: self._locate(anchor, at).terms.log_density(level))

    def _of(self, parent: PyTree) -> Bridge | DiffusionBridge:
        return bridge(self.past.coordinates.child(parent), parent, self.drift, self.as_path)

    def _locate(self, anchor: PyTree, position: Array) -> Point:
        earlier, present = jnp.split(position, [self.past.size])
        parent, log_density = self.past.unroll(anchor, position)
        state, noise, terms = self._of(parent).locate(present)
        terms = terms._replace(log_prior=log_product(log_density, terms.log_prior))
        return Point(state, jnp.concatenate([earlier, noise]), terms)


def _usable(change: Array, target: Target) -> Array:
    """No change where nothing is seen, or where the user's drift has read a missing entry."""
    return jnp.where(target.is_observed & ~jnp.isnan(change), change, 0.0)


def _whiten(spread: Array, displacement: Array) -> Array:
    """The least noise that comes nearest to a displacement, whatever the units of the entries."""
    units = spread if spread.ndim == 1 else jnp.abs(spread).max(axis=1)
    inverse_units = jnp.where(units == 0, 0.0, 1 / jnp.where(units == 0, 1.0, units))
    if spread.ndim == 1:
        return inverse_units * displacement
    return matmul(jnp.linalg.pinv(inverse_units[:, None] * spread), inverse_units * displacement)
