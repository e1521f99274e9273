"""The Laplace approximation over the whole path."""

import copy
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import check_count
from smcjax.distributions._base import nan_unless
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._health import MINOR_MODE, OTHER_MODES, SEARCH_FAILED, UNDETERMINED
from smcjax.filters._method import Method
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import FilterState
from smcjax.filters.whole_path import _sweeps
from smcjax.filters.whole_path._concavity import is_log_concave
from smcjax.filters.whole_path._flat_directions import has_flat_direction
from smcjax.filters.whole_path._mode import (
    Approximation,
    Mode,
    Options,
    find_mode,
    follow,
    search,
    starting_path,
)
from smcjax.filters.whole_path._other_modes import Found, explore, weigh_others
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.filters.whole_path._sweeps import Path
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import Target

__all__ = ["PathLaplace"]

# For the pilot, a run's diagnostics have the (T, 2, d) states of its mode and of the heaviest other one.
MODE_STATES = "mode_states"


class PathState(FilterState):
    """The totals of a whole-path run, and what its smoother needs. No run can go on from it."""

    mode: Mode | None = None
    particles: PyTree = None

    def sample(self, key: Array, num_samples: int) -> NoReturn:
        raise TypeError(
            "A whole-path method keeps no filter to draw from. Use sj.smooth, or sj.ParticleFilter."
        )


class WholePathMethod(Method):
    """A method that begins by finding the mode of the whole path."""

    max_iterations: int = eqx.field(static=True)
    best_mode: bool = eqx.field(static=True)
    _guess: Approximation | None
    _tolerance: float = eqx.field(static=True)
    _is_strict: bool = eqx.field(static=True)  # whether another mode makes the results NaN

    has_filter: ClassVar[bool] = False

    def start(self, model: Model, layout: PyTree) -> PathState:
        return PathState()

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: Any, key: Any) -> NoReturn:
        refuse_to_filter(self)

    def _no_guess(self, model: Model, series: Series) -> Approximation:
        """NaN in the shape of a guess, with which the search starts afresh."""
        problem = eqx.filter_eval_shape(self._problem, model, series)
        return Approximation.filled(np.nan, series.num_steps, problem.state_size, problem.size)

    def _starting_from(self, guess: Approximation) -> Self:
        """With its search begun at a guess. Particles correct a rough mode, so theirs stops sooner."""
        method = copy.copy(self)
        vars(method).update(_guess=guess, _tolerance=1.0 if self.is_random else self._tolerance)
        return method

    def _strict(self) -> Self:
        """For a traced call that did not name the method, where no warning can be given."""
        method = copy.copy(self)
        vars(method).update(_is_strict=True)
        return method

    def _problem(self, model: Model, series: Series) -> PathProblem:
        return PathProblem(model, series, f"sj.{type(self).__name__}")

    def _mode(self, problem: PathProblem) -> tuple[Mode, dict[str, Array]]:
        """The mode, and the signs of its health. A check whose sign is never read is not compiled."""
        series, options = problem.series, Options(self.max_iterations, self._tolerance)
        fixed, guess = stop_gradient((problem, self._guess))
        may_have_others = not is_log_concave(fixed)

        def afresh() -> tuple[Found | None, Path]:
            start = starting_path(fixed)
            takes_best = may_have_others and self.best_mode
            return explore(fixed, search(fixed, start, options)) if takes_best else (None, start)

        if guess is None:
            others, start = afresh()
        else:
            is_blank = jnp.isnan(guess.costs[0])
            others, start = (
                None,
                lax.cond(is_blank, lambda: afresh()[1], lambda: follow(fixed, guess, 0.0)[0]),
            )
        mode = find_mode(problem, start, options=options)
        found = stop_gradient(mode)
        signs = {SEARCH_FAILED: jnp.full(series.num_steps, 1 - found.is_found)}
        if may_have_others:
            others = explore(fixed, found)[0] if others is None else others
            signs[OTHER_MODES], heaviest = weigh_others(fixed, found, others)
            signs[MODE_STATES] = jnp.stack([found.approximation.path.states, heaviest], axis=1)
        if problem.is_flat.any():
            is_improper = has_flat_direction(fixed, found)[series._restarts.cumsum() - 1]
            signs[UNDETERMINED] = _trees.as_float(is_improper)
        return mode, signs

    def _result(
        self, series: Series, terms: Array, signs: dict[str, Array], mode: Mode, particles: PyTree = None
    ) -> FilterResult:
        """The terms add up to each series' log-likelihood, but are no predictive densities."""
        # A product makes the derivatives NaN too.
        if UNDETERMINED in signs:
            terms *= nan_unless(signs[UNDETERMINED] == 0, 1.0)
        if OTHER_MODES in signs and self._is_strict:
            terms *= nan_unless(signs[OTHER_MODES].max() <= MINOR_MODE, 1.0)
        lengths = np.array(series._lengths or [series.num_steps])
        owners = np.repeat(np.arange(len(lengths)), lengths)
        totals = terms.sum()[None] if len(lengths) == 1 else jax.ops.segment_sum(terms, owners, len(lengths))
        ends = PathState(
            step=jnp.asarray(lengths, jnp.int32),
            log_likelihood=totals,
            failed_at=jnp.where(jnp.isfinite(totals), -1, 0).astype(jnp.int32),
            _compensation=jnp.zeros(len(lengths)),
        )
        last = _trees.take(ends, len(lengths) - 1).replace(mode=mode, particles=particles)
        return FilterResult(
            last.log_likelihood,
            terms,
            None,
            None,
            None,
            last.failed_at,
            signs,
            last,
            _trees.take(ends, owners),
        )


def nan_if_failed(filtered: Filtered) -> Array:
    """(T,) ones, but NaN at the steps whose likelihood is, so that no smoother gives states without one."""
    return nan_unless(~jnp.isnan(_trees.as_float(filtered.log_likelihood_increments)), 1.0)


def refuse_to_filter(method: Method) -> NoReturn:
    raise TypeError(
        f"sj.{type(method).__name__} looks at the whole series, so it has no filtering distributions and "
        "cannot go step by step. Use it in sj.smooth, sj.log_likelihood, sj.fit or sj.sample_posterior. To "
        "filter, use sj.ParticleFilter."
    )


class PathLaplace(WholePathMethod):
    """The Laplace approximation over the whole path (Shephard and Pitt 1997; Durbin and Koopman 1997).

    Newton's method finds the mode of the states given all the observations, and the Hessian there gives a
    Gaussian over the path and a marginal likelihood, as in TMB. That likelihood has exact derivatives of
    every order. It is exact on a linear Gaussian model and **approximate** on any other:
    `sj.TwistedParticleFilter` measures and removes its error. Time and memory are of order T d^3 and T d^2.
    On an accelerator each sweep is an associative scan, whose operations grow as log T.

    It serves `smooth`, whose `mean` is the mode, `log_likelihood`, `fit` and `sample_posterior`, but not
    `filter`. The state is real. Each law is driven by Gaussian noise, which may be singular, or has a density
    with two derivatives; the observations need not be log-concave. A failed search is an error, and so is an
    `sj.Diffuse` start along which the likelihood does not decay. Under `jit` they give NaN, and set
    `health.search_failed` and `health.is_undetermined`.

    Of several modes it sees one. Unless the posterior is proved log-concave, it searches from seven scattered
    starts too. If one ends at a mode that matters, it warns and sets `health.has_other_modes`.

    Args:
        max_iterations: The most Newton steps of a search.
        best_mode: Take the best mode that those searches find, rather than the first. Then each likelihood
            needs them all, where otherwise only a run's health does.
    """

    is_random: ClassVar[bool] = False

    def __init__(self, *, max_iterations: int = 200, best_mode: bool = False) -> None:
        self.max_iterations = check_count("max_iterations", max_iterations, minimum=2)
        self.best_mode = bool(best_mode)
        self._guess, self._tolerance, self._is_strict = None, 0.0, False

    @property
    def _is_sequential(self) -> bool:
        return True

    @declares(Capability.JOINED_SERIES)
    def run(self, model: Model, series: Series, state: FilterState, key: None) -> FilterResult:
        mode, signs = self._mode(self._problem(model, series))
        terms = mode.approximation.terms * nan_unless(mode.is_found > 0, 1.0)
        return self._result(series, terms, signs, mode)

    @declares(Capability.JOINED_SERIES)
    def smooth(
        self, model: Model, filtered: Filtered, key: Array | None, *, num_paths: int = 100
    ) -> SmoothResult:
        problem, gaussian = self._problem(model, filtered.series), filtered.state.mode.approximation
        mean = gaussian.path.states * nan_if_failed(filtered)[:, None]
        paths = None
        if key is not None:
            noise = _random.normal(key, (len(mean), problem.size, num_paths))
            offsets = _sweeps.recur(gaussian.gains.closed_loop, _sweeps.apply(gaussian.spreads, noise)).mT
            paths = jax.vmap(jax.vmap(lambda x: wrap(x, problem.period)))(mean[:, None] + offsets)
        return jax.tree.map(problem.unflatten, SmoothResult(mean, gaussian.variances, paths))
