"""The forward algorithm of a hidden Markov model.

Rabiner 1989, A Tutorial on Hidden Markov Models and Selected Applications in Speech Recognition.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._fused._program import Unfusable
from smcjax._numerics._checks import check_count
from smcjax._numerics._memory import require_memory
from smcjax.distributions._base import nan_unless
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._fusing import SERIES, check_fused, require_inherited
from smcjax.filters._method import Method
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import Estimate
from smcjax.filters.finite import _smoother
from smcjax.filters.finite._chain import log_moves, log_total, only_possible
from smcjax.filters.finite._state import CategoricalState, moments
from smcjax.filters.finite._values import count_values, list_values
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import Target

__all__ = ["FiniteState"]

_MATRICES_IN_A_STEP = 6
_MAX_FUSED_VALUES = 16


class FiniteState(Method):
    """The exact filter and smoother of a hidden Markov model (forward-backward and Viterbi; Rabiner 1989).

    The state is any pytree of integers that count from 0. Its K values are those of the initial law: an
    `sj.Categorical`, an `sj.Binomial`, or an `sj.Product` or `sj.Mixture` of them. The transition needs a
    `log_prob`, and a step takes time and memory of order K^2. A probability that is exactly 0 is taken as
    structural: derivatives are finite, and are right for changes that keep it at 0.

    `sj.filter` gives `diagnostics["probabilities"]`. `sj.smooth` gives `probabilities` and
    `most_probable_path`. Probabilities have the time axis, then one axis for each entry of the flat state.

    Args:
        num_values: How many values each entry of the flat state has: one integer for all, or one for each.
            Give it if the initial law is of another kind, or if the transition goes beyond its values.
        fused: As in `sj.ParticleFilter`. The kernel runs each series in one thread, for up to 16 values.
    """

    num_values: tuple[int, ...] | None = eqx.field(static=True)
    fused: bool | None = eqx.field(static=True, default=None, kw_only=True)

    is_random: ClassVar[bool] = False

    def __init__(self, *, num_values: int | Sequence[int] | None = None, fused: bool | None = None) -> None:
        counts = [] if num_values is None else np.ravel(num_values).tolist()
        self.num_values = tuple(check_count("num_values", count) for count in counts) or None
        self.fused = check_fused(fused)

    def start(self, model: Model, layout: PyTree) -> CategoricalState:
        sizes = count_values(model, layout, self.num_values)
        count = math.prod(sizes)
        require_memory(
            _MATRICES_IN_A_STEP * min(count, 10**12) ** 2 * jnp.result_type(float).itemsize,
            f"A step of sj.FiniteState over {count:,} values",
            "Use sj.ParticleFilter.",
        )
        return CategoricalState.uniform(sizes, layout)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: CategoricalState, key: None) -> tuple[CategoricalState, Estimate]:
        values = list_values(state._sizes, target.layout)
        moves = target.branch(lambda target: log_moves(target, values, state.log_probabilities.ravel()))
        predicted = log_total(moves.log_joint)
        predicted -= lax.stop_gradient(log_total(predicted))  # zero, but for rounding
        log_likelihoods = jax.vmap(target.log_likelihood)(only_possible(values, predicted))
        # An outlier's huge log-likelihoods would round the prediction away.
        peak = lax.stop_gradient(log_likelihoods.max())
        is_impossible = peak == -jnp.inf
        joint = predicted + jnp.where(is_impossible, 0.0, log_likelihoods - peak)
        total = log_total(joint)
        # A maximum may pass over NaN.
        is_valid = ~(moves.escapes | jnp.isnan(moves.log_joint).any() | jnp.isnan(log_likelihoods).any())
        # A gap adds exactly 0, but keeps its part of the derivative.
        increment = nan_unless(
            is_valid, total + jnp.where(target.is_observed, peak, -lax.stop_gradient(total))
        )
        log_probabilities = nan_unless(is_valid, joint - total).reshape(state._sizes)
        state = state.replace(log_probabilities=log_probabilities)
        mean, variance = moments(state.probabilities.ravel(), values)
        return state, Estimate(increment, mean, variance, None, {"probabilities": state.probabilities})

    @property
    def _fusing(self) -> bool | None:
        return self.fused

    def _run_in_kernel(self, model: Model, series: Series, state: Any, key: None) -> tuple[FilterResult, str]:
        require_inherited(self, FiniteState, "run")
        if (count := state.log_probabilities.size) > _MAX_FUSED_VALUES:
            raise Unfusable(f"the state has {count} values, and the limit is {_MAX_FUSED_VALUES}")
        return self._run_steps(model, series, state, None, in_kernel=True), SERIES

    @declares(Capability.JOINED_SERIES)
    def smooth(
        self, model: Model, filtered: Filtered, key: Array | None, *, num_paths: int = 100
    ) -> SmoothResult:
        return _smoother.smooth(model, filtered, key, num_paths)
