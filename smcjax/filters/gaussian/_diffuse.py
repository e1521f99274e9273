"""The exact diffuse Kalman filter, in square-root form (de Jong 1991).

An ordinary filter runs given the flat part of the first state, with its mean affine in that part. What the
user sees is that filter averaged over the flat part's posterior.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul, solve_lower, triangular
from smcjax.distributions._base import nan_unless
from smcjax.distributions._conditioning import GaussianTree, JointGaussian, condition
from smcjax.filters._health import UNDETERMINED, innovation_signs
from smcjax.filters._states import Estimate, GaussianState
from smcjax.filters.gaussian import _flat_part, _linear_system
from smcjax.filters.gaussian._flat_part import Evidence
from smcjax.filters.gaussian._linear_system import LinearMap
from smcjax.model._target import Target


class DiffuseState(GaussianState):
    """A `GaussianState` after a diffuse start. An entry that is still flat has infinite variance."""

    _columns: Array  # (d, 1 + k): the mean given the flat part is this times (1, flat part)
    _conditional_factor: Array
    _evidence: Evidence
    _log_integral: Array  # of the evidence, over the flat part
    _is_flat: Array  # (d,)

    @classmethod
    def placeholder(cls, layout: PyTree, num_flat: int) -> "DiffuseState":
        size = _trees.size(layout)
        square, columns = jnp.zeros((size, size)), jnp.zeros((size, 1 + num_flat))
        nothing = Evidence.of(jnp.zeros((num_flat, 1 + num_flat)), jnp.zeros((num_flat, num_flat)))
        return cls(
            _trees.zeros(layout), square, columns, square, nothing, jnp.zeros(()), jnp.ones(size, bool)
        )

    @property
    def variance(self) -> PyTree:
        layout = _trees.layout_of(self.mean, drop_axes=self.factor.ndim - 2)
        return _trees.unflatten(jnp.where(self._is_flat, jnp.inf, jnp.sum(self.factor**2, axis=-1)), layout)

    @property
    def covariance(self) -> Array:
        is_flat = self._is_flat[..., :, None] & self._is_flat[..., None, :]
        return jnp.where(is_flat, jnp.inf, super().covariance)

    def sample(self, key: Array, num_samples: int) -> PyTree:
        return jax.tree.map(
            lambda leaf: nan_unless(~self._is_flat.any(), leaf), super().sample(key, num_samples)
        )

    def given(self, columns: Array, factor: Array, evidence: Evidence) -> tuple["DiffuseState", Array]:
        """The state with this conditional filter and evidence, and whether the flat part is determined."""
        flat = _flat_part.solve(evidence, pin=True)
        state = self.replace(
            mean=_trees.unflatten(columns[:, 0] + matmul(columns[:, 1:], flat.mean), self.mean),
            factor=triangular(factor, matmul(columns[:, 1:], flat.factor)),
            _columns=columns,
            _conditional_factor=factor,
            _evidence=evidence,
            _log_integral=flat.log_integral,
            _is_flat=_flat_part.is_still_flat(columns[:, 1:], evidence, flat),
        )
        return state, flat.is_determined


def through(linear: LinearMap, columns: Array) -> Array:
    """The columns of a mean, after a linear map."""
    return matmul(linear.matrix, columns).at[:, 0].add(linear.offset)


def predict(target: Target, columns: Array, factor: Array) -> tuple[Array, Array]:
    """The columns and the factor of this step's state, before its observation."""

    def at(target: Target) -> tuple[Array, Array]:
        if target.is_first:
            start = _linear_system.start_of(target)
            return start.columns, triangular(start.factor)
        move = _linear_system.transition_at(target)
        return through(move, columns), triangular(matmul(move.matrix, factor), move.factor)

    return target.branch(at)


def correct(target: Target, columns: Array, factor: Array) -> tuple[Array, Array, Evidence, Array]:
    """The updated columns and factor, the step's evidence, and the (m,) deviations of its innovations."""
    sensor, y = _linear_system.observation_at(target), _trees.flatten(target.y)
    seen, output = ~jnp.isnan(y)[:, None], matmul(sensor.matrix, factor)
    errors = jnp.where(seen, (-through(sensor, columns)).at[:, 0].add(jnp.nan_to_num(y)), 0.0)
    update = condition(JointGaussian(sensor.offset, factor, output, sensor.factor), y)
    whitener = solve_lower(update.innovation_factor, jnp.diag(seen[:, 0]).astype(y.dtype))
    sizes = matmul(
        jnp.abs(whitener), jnp.where(seen, matmul(jnp.abs(sensor.matrix), jnp.abs(columns[:, 1:])), 0.0)
    )
    evidence = Evidence.of(matmul(whitener, errors), sizes)
    return columns + matmul(update.gain, errors), update.factor, evidence, update.innovation.deviation


def update(target: Target, state: DiffuseState) -> tuple[DiffuseState, Estimate]:
    """One step. Increments are predictive densities once the flat part is determined, and always add up."""
    prediction = predict(target, state._columns, state._conditional_factor)
    columns, factor, news, deviation = correct(target, *prediction)
    evidence, residuals = state._evidence.merge(news)
    updated, is_determined = state.given(columns, factor, evidence)
    count = jnp.sum(~jnp.isnan(_trees.flatten(target.y)), dtype=factor.dtype)
    increment = (
        updated._log_integral
        - state._log_integral
        - jnp.log(deviation).sum()
        - (jnp.sum(residuals**2) + count * math.log(2 * math.pi)) / 2
    )
    standard = jnp.zeros_like(deviation).at[0].set(jnp.linalg.norm(lax.stop_gradient(residuals)))
    signs = innovation_signs(standard, deviation) | {UNDETERMINED: ~is_determined}
    return updated, Estimate(increment, updated.mean, updated.variance, None, signs)


def predict_observation(target: Target, state: DiffuseState) -> GaussianTree:
    """NaN for an entry whose prediction is still flat."""
    columns, factor = predict(target, state._columns, state._conditional_factor)
    sensor, flat = _linear_system.observation_at(target), _flat_part.solve(state._evidence, pin=True)
    mean, loadings = jnp.split(through(sensor, columns), [1], axis=1)
    mean = nan_unless(
        ~_flat_part.is_still_flat(loadings, state._evidence, flat), mean[:, 0] + matmul(loadings, flat.mean)
    )
    factors = [matmul(sensor.matrix, factor), matmul(loadings, flat.factor), sensor.factor]
    return GaussianTree(_trees.unflatten(mean, target.y), jnp.hstack(factors))
