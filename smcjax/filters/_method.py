"""What every filtering method offers: pure `init` and `step` functions."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import _layout, _random, _series, _trees
from smcjax._compile import tuned_jit
from smcjax._memory import require_memory
from smcjax._target import BoundModel, Target
from smcjax.filters._states import Estimate, FilterState
from smcjax.gradients._base import Estimator
from smcjax.model import Model


class Method(eqx.Module):
    """A filtering method. A subclass writes `_start` and `_update`."""

    is_random: ClassVar[bool] = True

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

    def init(self, model: Model) -> FilterState:
        """The state before the first observation."""
        _layout.check_model(model)
        return _init(self, model)

    def step(
        self, model: Model, state: FilterState, y: Any, u: Any = None, *, key: Array | None = None
    ) -> tuple[FilterState, Estimate]:
        """Take in one observation `y`, with its row of inputs `u`.

        The step number is folded into the key, so a loop that passes one key throughout is `sj.filter`.
        """
        _layout.check_model(model)
        y, u = _series.as_observations(y, has_time_axis=False), _series.as_inputs(u, None)
        return _step(self, model, state, y, u, check_method(self, key))

    def _preferring(self, gradient: Estimator) -> Self:
        """The method with this estimator, if it takes one and the user has named none."""
        return self

    @abc.abstractmethod
    def _start(self, model: Model, layout: PyTree) -> FilterState:
        """A state of the right shapes. The first `_update` fills it, so that it can use the first y."""

    @abc.abstractmethod
    def _update(self, target: Target, state: Any, key: Any) -> tuple[FilterState, Estimate]:
        """One step, with this step's own key. The caller keeps the step count and the totals.

        If y is impossible, the increment is -inf and the state is the prediction, so the run goes on.
        """


def check_method(method: Any, key: Any) -> Array | None:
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


def resume(method: Method, bound: BoundModel, state: Any) -> FilterState:
    """The state to continue from, checked against the model and the method."""
    fresh = _fresh(method, bound.model, bound.state_layout)
    if not _trees.same_shapes(state, fresh):
        raise ValueError(
            f"The state does not belong to this {type(method).__name__} and {type(bound.model).__name__}. "
            "Pass the `.state` of a result from the same method, particle count and shape of state."
        )
    return _trees.cast_like(state, fresh)


def advance(
    method: Method, bound: BoundModel, state: FilterState, y: PyTree, u: PyTree, key: Array | None
) -> tuple[FilterState, Estimate]:
    """One step of any method, with the bookkeeping that they all share."""
    step_key = None if key is None else _random.fold_in(key, state.step)
    state, estimate = method._update(bound.at(state.step, y, u), state, step_key)
    # NaN in a part of the state that is not observed would otherwise pass unnoticed.
    broken = _trees.has_nan(estimate.mean)
    increment = estimate.log_likelihood_increment
    failed = broken
    if increment is not None:
        increment = jnp.where(broken | (increment == jnp.inf), jnp.nan, increment)
        failed = ~jnp.isfinite(increment)
    increment = increment if method.has_likelihood else None
    return state._count(increment, failed), estimate._replace(log_likelihood_increment=increment)


def _fresh(method: Method, model: Model, layout: PyTree) -> FilterState:
    state = method._start(model, layout)
    # A step holds the old state, the new one and about as much again.
    needed = 3 * _trees.num_bytes(state) / method.num_devices
    require_memory(needed, f"This {type(method).__name__}", "Use fewer particles, or a mesh of more devices.")
    return state if method.has_likelihood else state.replace(log_likelihood=None)


@tuned_jit
def _init(method: Method, model: Model) -> FilterState:
    return _fresh(method, model, _layout.state_layout(model))


@tuned_jit
def _step(
    method: Method, model: Model, state: FilterState, y: PyTree, u: PyTree, key: Array | None
) -> tuple[FilterState, Estimate]:
    bound = BoundModel(model, u)
    return advance(method, bound, resume(method, bound, state), y, u, key)
