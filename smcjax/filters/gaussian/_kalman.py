"""Gaussian filters in square-root form: Kalman, extended and unscented."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._fused._program import Unfusable
from smcjax._numerics import _small_matrices, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._dependence import depends_on
from smcjax._numerics._linalg import gram, triangular
from smcjax._numerics._memory import require_matrices
from smcjax._numerics._spaces import Space
from smcjax._numerics._warnings import BlindFilterWarning, warn
from smcjax.distributions._base import Distribution
from smcjax.distributions._conditioning import GaussianTree, JointGaussian, condition, linearise
from smcjax.distributions._diffuse import diffuse_entries
from smcjax.filters._capabilities import Capability, can, declares
from smcjax.filters._fusing import SERIES, check_fused, require_inherited
from smcjax.filters._health import INNOVATION, MAGNITUDES, OBSERVED, innovation_signs
from smcjax.filters._method import Method
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import Estimate, GaussianState
from smcjax.filters.gaussian import _diffuse, _linear_likelihood, _parallel, _smoother
from smcjax.filters.gaussian._diffuse import DiffuseState
from smcjax.filters.gaussian._joint_cholesky import Posterior, condition_jointly
from smcjax.filters.gaussian._linear_system import LinearSystem, first_target, nonlinear_part
from smcjax.filters.gaussian._rank_change import with_rank_changes
from smcjax.filters.gaussian._rounding import magnitudes
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target

__all__ = ["Kalman", "UnscentedKalman"]

_MAX_FUSED_SIZE = 8


class GaussianFilter(Method):
    """The recursion that the Gaussian filters share. They differ in how a Gaussian passes through a map."""

    is_random: ClassVar[bool] = False
    # Differences of the model's values are rounded at the scale of the prediction's spread.
    _takes_differences: ClassVar[bool] = False

    @abc.abstractmethod
    def _joint(
        self, distribution_at: Callable[[Array], Distribution], mean: Array, factor: Array, space: Space
    ) -> JointGaussian:
        """N(mean, factor factor') and its output under a distribution that depends on the flat state."""

    def start(self, model: Model, layout: PyTree) -> GaussianState:
        _layout.require_real_state(layout, f"sj.{type(self).__name__}")
        require_matrices(_trees.size(layout))
        space, size = Space(None, _layout.call(stop_gradient(model), "initial")._spans), _trees.size(layout)
        mean = _trees.unflatten(space.origin(size), layout) if space.spans else _trees.zeros(layout)
        return GaussianState(mean, jnp.zeros((space.dimension(size),) * 2), _spans=space.spans)

    @property
    def _is_sequential(self) -> bool:
        return True

    def _joint_with_successor(self, target: Target, state: GaussianState) -> JointGaussian:
        return self._joint(
            lambda x: target.prior(_trees.unflatten(x, target.layout)),
            _trees.flatten(state.mean),
            state.factor,
            _chart(target),
        )

    def _joint_with_observation(self, target: Target, mean: Array, factor: Array) -> JointGaussian:
        return self._joint(
            lambda x: target.observation(_trees.unflatten(x, target.layout)), mean, factor, _chart(target)
        )

    def _predict(
        self, target: Target, state: GaussianState, combine: Callable[..., Array]
    ) -> tuple[Array, Array]:
        """The flat mean, and what `combine` makes of the factors whose covariances add up to its own."""

        def predict(target: Target) -> tuple[Array, Array]:
            if target.is_first:
                initial = target.prior(None)
                return _trees.flatten(initial.mean), combine(initial.factor)
            joint = self._joint_with_successor(target, state)
            return joint.mean, combine(joint.output_factor, joint.noise_factor)

        return target.branch(predict)

    def _posterior(self, target: Target, state: GaussianState) -> Posterior:
        mean, factor = self._predict(target, state, triangular)
        update = condition(self._joint_with_observation(target, mean, factor), target.y)
        chart = _chart(target)
        factor = chart.carry(mean, update.shift, update.factor)
        return chart.shift(mean, update.shift), factor, update.log_likelihood, update.innovation

    @declares(Capability.BRANCHES | Capability.KALMAN_GAIN)
    def update(self, target: Target, state: GaussianState, key: None) -> tuple[GaussianState, Estimate]:
        warn_if_blind(target, type(self).__name__)
        mean, factor, log_likelihood, innovation = self._posterior(target, state)
        mean = _trees.unflatten(wrap(mean, target._space.periods), target.layout)
        state = state.replace(mean=mean, factor=factor)
        signs = innovation_signs(*innovation)
        if (observed := target.bound.observation_space).spans:
            y = stop_gradient(_trees.flatten(target.y))
            sizes, is_seen = observed.residual(y, jnp.zeros_like(y))
            signs[OBSERVED] = jnp.where(is_seen, sizes, jnp.nan)
        return state, Estimate(log_likelihood, mean, state.variance, None, signs)

    @declares(Capability.STEPWISE | Capability.JOINED_SERIES)
    def run(self, model: Model, series: Series, state: Any, key: None) -> FilterResult:
        return self._completed(model, series, state, self._run(model, series, state))

    def _completed(self, model: Model, series: Series, state: Any, result: FilterResult) -> FilterResult:
        """A run with the signs of its rounding, and its derivative across a change of rank."""
        # A subclass's `update` may leave out the innovations, and its `start` may make another kind of state.
        if INNOVATION in result.diagnostics:
            sizes = magnitudes(model, series, result, has_differences=self._takes_differences)
            result = dataclasses.replace(result, diagnostics=result.diagnostics | {MAGNITUDES: sizes})
        if isinstance(state, GaussianState) and not isinstance(state, DiffuseState):
            return with_rank_changes(model, series, state, result)
        return result

    def _run(self, model: Model, series: Series, state: Any) -> FilterResult:
        return super().run(model, series, state, None)

    @declares(Capability.JOINED_SERIES)
    def smooth(
        self,
        model: Model,
        filtered: Filtered,
        key: Array | None,
        *,
        num_paths: int = 100,
        lag: int | None = None,
    ) -> SmoothResult:
        options = _smoother.Options(num_paths, lag, getattr(self, "parallel", False))
        return _smoother.smooth(self._joint_with_successor, model, filtered, key, options)

    def predict_observation(self, target: Target, state: GaussianState) -> Distribution:
        joint = self._joint_with_observation(target, *self._predict(target, state, triangular))
        factor = jnp.concatenate([joint.output_factor, joint.noise_factor], axis=1)
        return GaussianTree(_trees.unflatten(joint.mean, target.y), factor, joint.space)


class Kalman(GaussianFilter):
    """The square-root Kalman filter; on a nonlinear model, the extended Kalman filter (EKF).

    It is exact on a linear Gaussian model, and takes the EKF's Jacobians by autodiff. It needs a real state,
    and only the mean and covariance of each distribution. It carries a triangular factor of the covariance
    and adds no jitter, so noise may be singular. A larger state takes a step by one Cholesky factorisation
    where that loses few digits, else by QR.

    A rotation or a pose, in the state or the observation, is filtered in error-state form, as in the
    multiplicative EKF. See `sj.TangentNormal`.

    Where the model's trace proves it linear, it may start from `sj.Diffuse`, and a likelihood alone takes a
    faster route: several steps at a time, the steady state once it is reached, and a score from one backward
    pass. That agrees with the filter's to rounding.

    Args:
        parallel: Filter and smooth a linear model by associative scan (Särkkä and García-Fernández 2021), in
            square-root form. The sequential operations grow as log T, for several times the work and longer
            compilation: it is for long series on an accelerator.
        fused: As in `sj.ParticleFilter`. The kernel runs each series in one thread, for a state and an
            observation of up to 8 entries.
    """

    parallel: bool = eqx.field(static=True, default=False)
    fused: bool | None = eqx.field(static=True, default=None, kw_only=True, converter=check_fused)

    def start(self, model: Model, layout: PyTree) -> GaussianState:
        state, flat = (
            super().start(model, layout),
            diffuse_entries(_layout.call(stop_gradient(model), "initial")),
        )
        return DiffuseState.placeholder(layout, len(flat)) if len(flat) else state

    @declares(Capability.BRANCHES | Capability.KALMAN_GAIN)
    def update(self, target: Target, state: GaussianState, key: None) -> tuple[GaussianState, Estimate]:
        if not isinstance(state, DiffuseState):
            return super().update(target, state, key)
        _require_linear(target, "sj.Diffuse with sj.Kalman", "Use sj.PathLaplace(), or a proper initial law.")
        return _diffuse.update(target, state)

    def predict_observation(self, target: Target, state: GaussianState) -> Distribution:
        if isinstance(state, DiffuseState):
            return _diffuse.predict_observation(target, state)
        return super().predict_observation(target, state)

    def _run(self, model: Model, series: Series, state: Any) -> FilterResult:
        in_turn = functools.partial(super()._run, model, series, state)
        if not (self.parallel and can(self, Capability.KALMAN_GAIN, "update")):
            return in_turn()
        bound = BoundModel(model, _trees.take(series.inputs, 0))
        _require_linear(first_target(bound, series), "sj.Kalman(parallel=True)", "Leave out parallel.")
        return _parallel.run(self, bound, series, state, in_turn)

    @property
    def _is_sequential(self) -> bool:
        return not (self.parallel or self.fused)

    @property
    def _fusing(self) -> bool | None:
        return self.fused

    def _run_in_kernel(self, model: Model, series: Series, state: Any, key: None) -> tuple[FilterResult, str]:
        require_inherited(self, Kalman, "run")
        if self.parallel:
            raise Unfusable("the filter has parallel=True")
        size = max(len(state.factor), _trees.size(series.observations) // series.num_steps)
        if size > _MAX_FUSED_SIZE:
            raise Unfusable(
                f"the state or the observation has {size} entries, and the limit is {_MAX_FUSED_SIZE}"
            )
        result = self._run_steps(model, series, state, None, in_kernel=True)
        return self._completed(model, series, state, result), SERIES

    def _skips_filtering(self, model: Model, series: Series) -> bool:
        is_plain = can(self, Capability.STEPWISE, "run") and can(self, Capability.KALMAN_GAIN, "update")
        if self.fused or self.parallel or not is_plain or not _linear_likelihood.suits(series):
            return False
        self.init(model)  # for its checks
        return nonlinear_part(first_target(BoundModel(model, _trees.take(series.inputs, 0)), series)) is None

    def _likelihood_terms(self, model: Model, series: Series) -> tuple[Array, dict[str, Array]]:
        return _linear_likelihood.log_likelihood_terms(self._bind(model, series), series)

    def _linear_system(self, model: Model, series: Series) -> LinearSystem:
        return LinearSystem.of(self._bind(model, series), series, series.num_steps)

    def _bind(self, model: Model, series: Series) -> BoundModel:
        bound = BoundModel(model, _trees.take(series.inputs, 0))
        warn_if_blind(first_target(bound, series), type(self).__name__)
        return bound

    def _joint(
        self, distribution_at: Callable[[Array], Distribution], mean: Array, factor: Array, space: Space
    ) -> JointGaussian:
        return linearise(distribution_at, mean, factor, space)

    def _posterior(self, target: Target, state: GaussianState) -> Posterior:
        by_qr = functools.partial(super()._posterior, target, state)
        if target.bound.has_groups:
            return by_qr()

        def by_cholesky() -> Posterior:
            prediction = self._predict(target, state, lambda *factors: gram(jnp.hstack(factors)))
            return condition_jointly(target, *prediction, by_qr)

        return _small_matrices.by_size(len(state.factor), by_qr, by_cholesky)


class UnscentedKalman(GaussianFilter):
    """The unscented Kalman filter (UKF; Julier 2002, The Scaled Unscented Transformation).

    It has 2 d + 1 sigma points, needs no derivatives, and is exact on a linear Gaussian model. It needs a
    real state. Noise is additive, with its covariance taken at the mean. About a rotation or a pose the
    points lie in the tangent space, and should be well within a half turn.

    Args:
        alpha: Positive. The points lie `alpha` sqrt(d + `kappa`) standard deviations from the mean. For a
            large state with a steep observation, bring them in with sqrt(3 / d).
        beta: Weighs the centre point in the covariance. 0 gives the cubature Kalman filter.
        kappa: Added to d in the points' distance. Values that could give a covariance a negative eigenvalue
            are refused; `kappa` and `beta` of 0 or more are always safe.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    _takes_differences: ClassVar[bool] = True

    def __init__(self, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> None:
        if not alpha > 0:
            raise ValueError(f"alpha must be positive, but it is {alpha}.")
        self.alpha, self.beta, self.kappa = float(alpha), float(beta), float(kappa)

    def _joint(
        self, distribution_at: Callable[[Array], Distribution], mean: Array, factor: Array, space: Space
    ) -> JointGaussian:
        size = len(factor)
        spread_squared = self.alpha**2 * (size + self.kappa)
        if spread_squared <= 0 or self.alpha**2 * self.kappa + self.beta * size < 0:
            raise ValueError(
                f"With a state of size {size}, kappa={self.kappa} and beta={self.beta} can give a covariance "
                "with negative eigenvalues. Keep both at 0 or above."
            )
        centre = distribution_at(mean)
        value = _trees.flatten(centre.mean)
        offsets = math.sqrt(spread_squared) * jnp.concatenate([factor, -factor], axis=1)

        def change(offset: Array) -> Array:
            return centre._space.minus(_trees.flatten(distribution_at(space.shift(mean, offset)).mean), value)

        changes = jax.vmap(change, in_axes=1, out_axes=1)(offsets)
        # About the outer points' own mean no weight is negative, so the covariance stays a sum of squares.
        outer_mean = changes.mean(axis=1, keepdims=True)
        outer_mass = size / spread_squared
        centre_weight = max(outer_mass + (self.beta - self.alpha**2) * outer_mass**2, 0.0)
        root_weight = math.sqrt(0.5 / spread_squared)
        return JointGaussian(
            mean=centre._space.shift(value, outer_mass * outer_mean[:, 0]),
            state_factor=root_weight * offsets,
            output_factor=root_weight * (changes - outer_mean),
            noise_factor=jnp.concatenate([centre.factor, math.sqrt(centre_weight) * outer_mean], axis=1),
            space=centre._space,
        )


def _chart(target: Target) -> Space:
    """How a tangent vector moves the state. Angles need no care for that."""
    initial, transition, _ = target.bound._spans
    if initial != transition:
        raise TypeError(
            f"A Gaussian filter needs {type(target.model).__name__}.initial and .transition both to give a "
            "rotation or a pose as sj.TangentNormal. Its scale may be 0."
        )
    return Space(None, initial)


def _require_linear(target: Target, what: str, remedy: str) -> None:
    part = nonlinear_part(target)
    if part is not None:
        raise TypeError(
            f"{what} needs a linear model with additive noise, and the {part} of "
            f"{type(target.model).__name__} is not provably so. {remedy}"
        )


def warn_if_blind(target: Target, method: str) -> None:
    """Warn if the observation's mean ignores the state: a Kalman gain is then zero, whatever the data."""
    if depends_on(lambda x: target.observation(x).mean, _trees.zeros(target.layout)):
        return
    warn(
        f"The mean of {type(target.model).__name__}.observation does not depend on the state, so {method} "
        "learns nothing from the observations. Use sj.ParticleFilter.",
        BlindFilterWarning,
    )
