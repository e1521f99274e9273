"""What every filtering method offers, and the loop through time that they share."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._fused import _series as _fused_series
from smcjax._fused._program import Unfusable
from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._contracts import check_arrays, check_kind, floats
from smcjax._numerics._inheritance import owner
from smcjax._numerics._memory import require_memory
from smcjax._numerics._settings import verb
from smcjax._numerics._spaces import naming_refusals
from smcjax._numerics.cpu import tuned_jit
from smcjax.filters._capabilities import Capability, can, declares
from smcjax.filters._health import without_signs
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import Estimate, FilterState
from smcjax.gradients._base import Estimator
from smcjax.model import _data, _layout, _series
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target


@dataclasses.dataclass(frozen=True)
class _Reason:
    """Why a method was chosen. All reasons are equal, so that none has its method compiled again."""

    text: str = dataclasses.field(default="", compare=False)


class _QuicklyBound:
    """A method that binds to a pytree, as those of Equinox do, in a hundredth of the time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, instance: Any, kind: type | None = None) -> Callable[..., Any]:
        return self.function if instance is None else jax.tree_util.Partial(self.function, instance)


class Method(eqx.Module):
    """A filtering method. A subclass writes `start` and `update`, and every verb then takes it.

    `run`, `smooth` and `predict_observation` are optional. `init` and `step` are for callers: they check
    their arguments and call the hooks, and overriding them is an error. `smcjax.testing.check_method` tests
    a subclass against exact answers.

    Attributes:
        is_random: Whether the method needs a key. If False, its hooks get None, and fits treat it as exact.
        has_filter: False for a method whose `run` gives no filtering distributions, which `sj.filter`
            refuses.
    """

    _reason: _Reason = eqx.field(static=True, default=_Reason(), kw_only=True, repr=False)

    is_random: ClassVar[bool] = True
    _branches: ClassVar[bool] = True  # whether the first step has code of its own
    has_filter: ClassVar[bool] = True
    _has_fused_history: ClassVar[bool] = True  # whether its fused kernel, if any, gives a history

    def __check_init__(self) -> None:
        # A subclass's own `__init__` leaves the field unset, and its tree would differ from a chosen copy's.
        vars(self).setdefault("_reason", _Reason())

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, hook in (("init", "start"), ("step", "update")):
            if owner(cls, name) is not Method:
                raise TypeError(
                    f"{cls.__name__} overrides `{name}`, which the verbs never call. "
                    f"Override `{hook}` instead."
                )

    @property
    def has_likelihood(self) -> bool:
        """Whether the method gives a valid estimate of the likelihood."""
        return True

    @property
    def has_genealogy(self) -> bool:
        """Whether the state's particles are states of the model, each drawn jointly with its ancestor."""
        return False

    @property
    def num_devices(self) -> int:
        """How many devices share the state."""
        return 1

    def __str__(self) -> str:
        return self._reason.text or repr(self)

    def _explained(self, reason: str) -> Self:
        """A copy that prints why it was chosen."""
        method = copy.copy(self)
        object.__setattr__(method, "_reason", _Reason(reason))
        return method

    @verb
    def init(self, model: Model) -> FilterState:
        """The state before the first observation.

        Args:
            model: The model to be filtered.
        """
        _layout.check_model(model)
        return _init(self, model)

    @_QuicklyBound
    def step(
        self, model: Model, state: FilterState, y: Any, u: Any = None, *, key: Array | None = None
    ) -> tuple[FilterState, Estimate]:
        """Take in one observation, and return the new state and its estimate.

        Args:
            model: The model.
            state: From `init`, from the last step, or from a result.
            y: One observation, with no time axis.
            u: Its row of the inputs.
            key: The step number is folded into it, so a loop that passes one key throughout is `sj.filter`.
        """
        _layout.check_model(model)
        y = _data.as_observations(y, has_time_axis=False)
        u = None if u is None else _series.read_inputs(model, u, None)
        return _step(self, model, state, y, u, key if self.is_random else None)

    @abc.abstractmethod
    def start(self, model: Model, layout: PyTree) -> FilterState:
        """A state of the right shapes. The first `update` fills it, so that it can use the first y.

        Args:
            model: The model.
            layout: One state's shapes and types, as a pytree of `jax.ShapeDtypeStruct`.
        """

    @abc.abstractmethod
    def update(self, target: Target, state: Any, key: Any) -> tuple[FilterState, Estimate]:
        """One step. The caller keeps the step count and the totals.

        If y is impossible, the increment is -inf and the state is the prediction, so the run goes on.

        Args:
            target: The step's prior, likelihood and observation.
            state: The last state, whose shapes the new one keeps.
            key: A key for this step alone.
        """

    @declares(Capability.STEPWISE | Capability.JOINED_SERIES)
    def run(self, model: Model, series: Series, state: FilterState, key: Any) -> FilterResult:
        """Filter a whole series; by default, `update` at each step in turn.

        A method that looks at all the data at once replaces it. The result has its `history`: if the caller
        does not want that, the compiler never computes it.

        Args:
            model: The model.
            series: The observations and inputs.
            state: The state to go on from.
            key: The run's key.
        """
        return self._run_steps(model, series, state, key)

    def _run_steps(
        self, model: Model, series: Series, state: FilterState, key: Any, *, in_kernel: bool = False
    ) -> FilterResult:
        bound, start = BoundModel(model, _trees.take(series.inputs, 0)), state

        @verb
        def step(state: FilterState, row: tuple, is_later: bool = False) -> tuple[FilterState, Any]:
            y, u, restart, position = row
            if restart is not None:
                state = _trees.select(restart, start, state)
            state, estimate = advance(
                self,
                # A kernel differentiates in all that the step closes over, which had best be the model alone.
                BoundModel(model, u) if in_kernel else bound,
                state,
                y,
                u,
                key if restart is None else series_key(key, position),
                is_later=is_later,
            )
            return state, (estimate, state)

        marks = (None, None) if series._lengths is None else (series._restarts, series._restarts.cumsum() - 1)
        later = functools.partial(step, is_later=True) if self._branches and series._lengths is None else None
        rows = (series.observations, series.inputs, *marks)
        if in_kernel:
            state, (estimates, history) = _fused_series.scan(step, start, rows)
        else:
            state, (estimates, history) = _loop.scan(step, start, rows, later=later)
        return FilterResult._of_steps(state, estimates, history)

    @property
    def _is_sequential(self) -> bool:
        """Whether, on a small model, its work is a chain of short operations with nothing side by side."""
        return False

    @property
    def _fusing(self) -> bool | None:
        """The `fused` setting of a method that has a kernel."""
        return False

    def _run_in_kernel(self, model: Model, series: Series, state: Any, key: Any) -> tuple[FilterResult, str]:
        """`run` by a fused kernel, and the kind of that. Raises `Unfusable` if the job suits none."""
        raise Unfusable(f"{type(self).__name__} has none")

    @declares(Capability.JOINED_SERIES)
    def smooth(self, model: Model, filtered: Filtered, key: Any) -> SmoothResult:
        """Estimate each state from the whole series, for `sj.smooth` and `sj.EM`. By default it refuses.

        Add the keyword arguments `num_paths` and `lag` to offer those options of `sj.smooth`.

        Args:
            model: The model.
            filtered: The result of `run`, with its history and its series.
            key: Independent of the filter's; None if the caller gave none.
        """
        raise TypeError(
            f"{type(self).__name__} has no smoother, so it cannot smooth. Use sj.ParticleFilter, sj.Kalman "
            "or sj.UnscentedKalman; a method of your own can write `smooth`."
        )

    def predict_observation(self, target: Target, state: Any) -> Any:
        """The distribution of y given the earlier observations, for `sj.diagnostics.residuals`.

        The default, None, has it simulated from `state.sample`.

        Args:
            target: The step to predict.
            state: The filter before that step.
        """
        return None

    def _skips_filtering(self, model: Model, series: Series) -> bool:
        """Whether `_likelihood_terms` serves these shapes."""
        return False

    def _likelihood_terms(self, model: Model, series: Series) -> tuple[Array, dict[str, Array]]:
        """(T,) terms of the log-likelihood and the signs of health, for less than the cost of a `run`."""
        raise NotImplementedError

    def _linear_system(self, model: Model, series: Series) -> Any:
        """The matrices that those terms come from."""
        raise NotImplementedError

    def _approximate_method(self) -> "Method | None":
        """A method that draws no random numbers and nearly agrees with this one, if there is one."""
        return None

    def _preferring(self, gradient: Estimator) -> Self:
        """The method with this estimator, if it takes one and the user has named none."""
        return self


def series_key(key: Array | None, position: Array | int) -> Array | None:
    """The key for one series of a panel."""
    return None if key is None else _random.fold_in(key, position + 1)


def method_key(method: Any, key: Any) -> Array | None:
    """Raise unless the method can run; return the key that it needs."""
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be an instance such as sj.Kalman() or sj.ParticleFilter(1000), not {method!r}."
        )
    if not method.is_random:
        return None
    if key is None:
        raise ValueError(f"{type(method).__name__} draws random numbers. Pass key=jax.random.key(0).")
    return _random.as_key(key)


def resume(method: Method, model: Model, state: Any) -> FilterState:
    """The state to continue from, checked against the model and the method."""
    fresh = _fresh(method, model, _layout.state_layout(model))
    if not _trees.same_shapes(state, fresh):
        raise ValueError(
            f"The state does not belong to this {type(method).__name__} and {type(model).__name__}. "
            "Pass the `.state` of a result from the same method, particle count and shape of state."
        )
    return _trees.cast_like(state, fresh)


def advance(
    method: Method,
    bound: BoundModel,
    state: FilterState,
    y: PyTree,
    u: PyTree,
    key: Array | None,
    *,
    is_later: bool = False,
) -> tuple[FilterState, Estimate]:
    """One step of any method, with the bookkeeping that they all share. `is_later` rules out step 0."""
    step_key = None if key is None else _random.fold_in(key, state.step)
    target = dataclasses.replace(bound.at(state.step, y, u), _is_branched=is_later)
    with naming_refusals(f"This {type(method).__name__}"):
        if can(method, Capability.BRANCHES, "update"):
            state, estimate = method.update(target, state, step_key)
        else:
            state, estimate = target.branch(lambda target: _checked_update(method, target, state, step_key))
    # NaN in a part of the state that is not observed would otherwise pass unnoticed.
    broken = _trees.has_nan(estimate.mean)
    increment = estimate.log_likelihood_increment
    failed = broken
    if increment is not None:
        increment = jnp.where(broken | (increment == jnp.inf), jnp.nan, increment)
        failed = ~jnp.isfinite(increment)
    increment = increment if method.has_likelihood else None
    return state._count(increment, failed), estimate._replace(log_likelihood_increment=increment)


def _checked_update(
    method: Method, target: Target, state: FilterState, key: Any
) -> tuple[FilterState, Estimate]:
    returned, source = method.update(target, state, key), f"{type(method).__name__}.update"
    check_kind(source, returned, tuple, "a pair of a state and an sj.Estimate")
    updated, estimate = returned
    check_kind(source, estimate, Estimate, "an sj.Estimate after the state")
    # A state built afresh has lost the totals, which are the caller's.
    check_kind(source, updated, type(state), f"a {type(state).__name__}, as `start` does")
    updated = updated._with_totals_of(state)
    check_arrays(source, "a state", updated, state)
    means, variances = jax.tree.map(
        lambda leaf: floats(*leaf.shape), (target.layout, target.bound.variance_layout)
    )
    check_arrays(source, "a mean", estimate.mean, means)
    check_arrays(source, "a variance", estimate.variance, variances)
    if method.has_likelihood:
        check_arrays(source, "a log_likelihood_increment", estimate.log_likelihood_increment, floats())
    return _trees.cast_like(updated, state), estimate


def _fresh(method: Method, model: Model, layout: PyTree) -> FilterState:
    state = method.start(model, layout)
    check_kind(f"{type(method).__name__}.start", state, FilterState, "an sj.FilterState")
    # A step holds the old state, the new one and about as much again.
    needed = 3 * _trees.num_bytes(state) / method.num_devices
    require_memory(needed, f"This {type(method).__name__}", "Use fewer particles, or a mesh of more devices.")
    return state if method.has_likelihood else state.replace(log_likelihood=None)


@tuned_jit
def _init(method: Method, model: Model) -> FilterState:
    return _fresh(method, model, _layout.state_layout(model))


# A real-time loop calls it at each step, so all that can be is done while it is traced.
@tuned_jit
@verb
def _step(
    method: Method, model: Model, state: FilterState, y: PyTree, u: PyTree, key: Array | None
) -> tuple[FilterState, Estimate]:
    bound = BoundModel(model, u)
    state, estimate = advance(method, bound, resume(method, model, state), y, u, method_key(method, key))
    return state, estimate._replace(diagnostics=without_signs(estimate.diagnostics))
