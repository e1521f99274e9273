"""Profile likelihoods and their intervals (Venzon and Moolgavkar 1988), adjusted for any noise."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array

from smcjax._display._printed import Printed
from smcjax._display._progress import Bar, shows_progress
from smcjax._numerics import _random
from smcjax._numerics._checks import check_count, check_values, is_concrete, suggest
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import ConvergenceWarning, warn
from smcjax.filters._method import Method
from smcjax.learning._printing import profile_table
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood._choice import choose_for_fit
from smcjax.learning.likelihood._mcap import MIN_POINTS, adjust
from smcjax.learning.likelihood.search._ascent import Progress, Status
from smcjax.learning.likelihood.search._optimisers import as_fitter
from smcjax.learning.likelihood.search._replicates import evaluate
from smcjax.model._model import Model
from smcjax.model._panel import as_series

__all__ = ["Profile", "profile_likelihood"]

_MAX_DOUBLINGS = 40
# In a constrained coordinate: this far out, a parameter is at the end of its range.
_FARTHEST = 32.0
# Shares of the interval's width, by which the smoothed points reach past each end, and then further.
_MARGIN = 0.15
_EXTENSION = np.array([0.1, 0.2, 0.3, 0.4])
_MAX_EXTENSIONS = 5


class Profile(Printed):
    """The highest log-likelihood at each of some values of one parameter.

    Attributes:
        values: (K,) increasing values of the parameter.
        log_likelihood: (K,) maxima over the other parameters.
        log_likelihood_error: (K,) Monte Carlo standard errors of those.
        estimate: The value with the highest log-likelihood, which is the smoothed one if there is one.
        lower: The likelihood-ratio interval's lower end. It is the end of the range, which may be infinite,
            if the profile does not fall far enough on that side.
        upper: Its upper end, likewise.
        smoothed: (K,) values of the curve that an adjusted interval is read from; NaN at points too far out
            to be used. This and the next two are None if the interval is not adjusted.
        cutoff: How far that curve falls from its peak to the interval's ends. With no noise it would be 1.92
            at the level 0.95.
        estimate_error: The Monte Carlo standard error of `estimate`.
    """

    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    estimate: float
    lower: float
    upper: float
    smoothed: np.ndarray | None = None
    cutoff: float | None = None
    estimate_error: float | None = None

    _table = profile_table


@verb
@shows_progress("Profiling", "fit", Bar.climb)
def profile_likelihood(
    model: Model,
    observations: Any,
    method: Method | None = None,
    name: str | None = None,
    *,
    key: Array | None = None,
    inputs: Any = None,
    frozen: str | Iterable[str] = (),
    level: float = 0.95,
    optimizer: Any = None,
    num_points: int = 16,
    progress: Progress | bool | None = None,
) -> Profile:
    """The profile likelihood of one parameter, and the values that a likelihood-ratio test does not reject.

    Unlike a standard error, it is right for a skewed likelihood, and keeps within the parameter's range. At a
    boundary the interval is conservative. It costs 10 to 20 fits, each from the last, and runs outside `jit`.

    With a method that draws random numbers, the interval is the Monte Carlo adjusted profile (MCAP; Ionides,
    Bretó, Park, Smith and King 2017). More fits are spread over it and smoothed, in unconstrained
    coordinates, and the cutoff grows with the noise of the curve's peak. An interval that reaches an end of
    the range has no such peak, and is not adjusted.

    Args:
        model: The model, best as `sj.fit` left it.
        observations: (T, ...) arrays with NaN where missing, or an `sj.Panel`.
        method: A method that has a likelihood; by default that with which `sj.fit` would begin.
        name: One free number, such as `"scale"` or `"weights[0, 2]"`; not an entry of a covariance matrix.
            It is required.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`.
        frozen: Names of parameters to hold at their values in `model`, as in `sj.fit`.
        level: The interval's confidence.
        optimizer: As in `sj.fit`, such as `sj.IteratedFiltering()`.
        num_points: How many fits an adjusted interval adds, at least 10. More lower its Monte Carlo error.
        progress: True for a bar, or a function `(num_fits, log_likelihood)`, called after each fit.
    """
    if name is None:
        raise TypeError("sj.profile_likelihood needs the parameter to profile. Pass it as name=.")
    series = as_series(model, observations, inputs)
    if method is None:
        method, key, optimizer = choose_for_fit(model, series, key, optimizer)
    check_values("level", level, lambda share: (share > 0) & (share < 1), "strictly between 0 and 1")
    num_points = check_count("num_points", num_points, MIN_POINTS)
    problem, key = Problem.of(model, series, method, key, frozen)
    if not is_concrete((problem, key)):
        raise TypeError("sj.profile_likelihood searches in Python, so it cannot run under jit, vmap or grad.")
    problem = dataclasses.replace(problem, space=problem.space.isolating(name, model))
    names = problem.space.names
    if name not in names:
        raise ValueError(f"{name!r} is no free number of {type(model).__name__}. {suggest(name, set(names))}")
    if names.count(name) > 1:
        raise ValueError(
            f"{name} is a covariance matrix. To profile a variance, declare it with sj.positive()."
        )
    search = _ProfileFits(problem, optimizer, key, names.index(name), progress)
    centre = search.solve(None, np.asarray(problem.space.coordinates(model)))
    problem.warn_of_other_modes(centre.coordinates)
    distance = float(scipy.special.ndtri((1 + level) / 2))
    lower, upper = (search.end(centre, side, distance) for side in (-1, 1))
    if method.is_random and np.isfinite([lower, upper]).all() and lower < upper:
        return _adjusted(search, lower, upper, distance, num_points)
    highest = max(point.value - 3 * point.error for point in search.points)
    if search.num_failed or highest > centre.value + 0.25:
        _warn(name, "some fits did not converge or rose above the first maximum")
    places, heights, errors = search.table()
    values = np.array([search.value_at(place) for place in places])
    estimate = float(values[np.nanargmax(heights)])
    return Profile(values, heights, errors, estimate, search.value_at(lower), search.value_at(upper))


def _adjusted(
    search: "_ProfileFits", lower: float, upper: float, distance: float, num_points: int
) -> Profile:
    """Spread fits over a rough interval, and further while the adjusted one reaches past them."""
    name, margin = search.problem.space.names[search.index], _MARGIN * (upper - lower)
    ends = np.array([lower - margin, upper + margin])
    wanted = np.linspace(ends[0], ends[1], num_points)
    for _ in range(_MAX_EXTENSIONS + 1):
        search.fill(wanted)
        places, heights, errors = search.table()
        slack = 1e-3 * (ends[1] - ends[0])  # for the rounding of the coordinates
        is_used = (places >= ends[0] - slack) & (places <= ends[1] + slack) & np.isfinite(heights)
        if len(np.unique(places[is_used])) < MIN_POINTS:
            raise ValueError(
                f"Along the profile of {name}, too few fits have a finite log-likelihood to be smoothed. "
                "Use more particles, or raise num_points."
            )
        found = adjust(places[is_used], heights[is_used], distance)
        is_open = np.isinf([found.lower, found.upper])
        if not is_open.any():
            break
        further = ends[:, None] + (ends[1] - ends[0]) * np.outer([-1, 1], _EXTENSION)
        wanted, ends = further[is_open].ravel(), np.where(is_open, further[:, -1], ends)
    else:
        _warn(name, "the fall of the log-likelihood is lost in its noise")
    # The adjustment allows for some fits that end short.
    if search.num_failed > len(places) / 3:
        _warn(name, "many fits did not converge")
    smoothed = np.full(len(places), np.nan)
    smoothed[is_used] = found.smoothed
    below, above = (search.value_at(found.peak + side * found.peak_error) for side in (-1, 1))
    return Profile(
        np.array([search.value_at(place) for place in places]),
        heights,
        errors,
        estimate=search.value_at(found.peak),
        lower=search.value_at(found.lower),
        upper=search.value_at(found.upper),
        smoothed=smoothed,
        cutoff=np.float64(found.cutoff),
        estimate_error=np.float64(above - below) / 2,
    )


def _warn(name: str, trouble: str) -> None:
    warn(
        f"Along the profile of {name}, {trouble}, so the interval may be wrong. Start from a better fit, or "
        "use more particles.",
        ConvergenceWarning,
    )


@dataclasses.dataclass
class _Point:
    coordinates: np.ndarray
    value: float
    error: float


class _ProfileFits:
    """The fits along one coordinate."""

    def __init__(self, problem: Problem, optimizer: Any, key: Array, index: int, progress: Any) -> None:
        self.problem, self.key, self.index, self.progress = problem, key, index, progress
        self.fitter = as_fitter(optimizer, problem, None)
        self.points: list[_Point] = []
        self.num_failed = 0

    def solve(self, held_at: float | None, start: np.ndarray) -> _Point:
        held = np.full_like(start, np.nan)
        held[self.index] = np.nan if held_at is None else held_at
        problem = dataclasses.replace(self.problem, held=jax.device_put(held))
        fit_key, value_key = _random.split(_random.fold_in(self.key, len(self.points)))
        found, has_converged = np.where(np.isnan(held), start, held), True
        if np.isnan(held).any():
            outcome = self.fitter.run(problem, jax.device_put(found), fit_key, None, None)
            found, has_converged = (
                np.where(np.isnan(held), outcome.coordinates, held),
                int(outcome.status) == Status.CONVERGED,
            )
        value, error, _ = evaluate(problem, jax.device_put(found), value_key)
        self.points.append(_Point(found, float(value), float(error)))
        if self.progress is not None:
            self.progress(len(self.points), float(value))
        # Far below the maximum, only the fall matters.
        self.num_failed += not has_converged and float(value) > self.points[0].value - 10
        return self.points[-1]

    def fill(self, places: np.ndarray) -> None:
        """A fit at each coordinate, from the nearest of the earlier fits, so that errors do not chain."""
        earlier = [point for point in self.points if np.isfinite(point.value)]
        for place in places:
            gaps = [abs(point.coordinates[self.index] - place) for point in earlier]
            self.solve(place, earlier[np.argmin(gaps)].coordinates)

    def table(self) -> np.ndarray:
        """(3, K): the increasing coordinates, their log-likelihoods, and the errors of those."""
        rows = [(float(point.coordinates[self.index]), point.value, point.error) for point in self.points]
        return np.array(sorted(rows)).T

    def end(self, centre: _Point, side: int, distance: float) -> float:
        """The coordinate at which the signed root of the likelihood ratio reaches the distance."""
        origin, is_constrained = (
            float(centre.coordinates[self.index]),
            self.problem.space.is_constrained[self.index],
        )
        inside = [centre]

        def excess(offset: float) -> float:
            point = self.solve(origin + side * offset, inside[-1].coordinates)
            root = np.sqrt(2 * max(centre.value - point.value, 0)) if np.isfinite(point.value) else np.inf
            inside.extend([point] * bool(root < distance))
            return root - distance

        near, offset = (0.0, -distance), 0.25 if is_constrained else 0.01 * (abs(origin) or 1)
        for _ in range(_MAX_DOUBLINGS):
            far = (offset, excess(offset))
            if far[1] >= 0:
                return origin + side * _crossing(
                    excess, near, far, 0.2 if self.problem.method.is_random else 2e-3
                )
            if is_constrained and offset >= _FARTHEST and side * (origin + side * offset) > 0:
                break
            # The root is nearly linear, so aim a little beyond where it would cross.
            near, offset = (
                far,
                offset
                * float(
                    np.clip(1.2 * distance / max(far[1] + distance, 1e-9), 1.5, 2 if is_constrained else 8)
                ),
            )
        return side * np.inf

    def value_at(self, coordinate: float) -> float:
        space = self.problem.space
        return float(space.entry(space.names[self.index], jax.numpy.full(space.size, coordinate, float)))


def _crossing(
    excess: Callable[[float], float], near: tuple[float, float], far: tuple[float, float], tolerance: float
) -> float:
    """The zero between two (offset, excess) pairs, by false position with a bisection when it stalls."""
    for attempt in range(30):
        share = near[1] / (near[1] - far[1])
        guess = near[0] + (far[0] - near[0]) * share
        if min(-near[1], far[1]) < tolerance or (attempt >= 4 and tolerance > 0.1):
            break
        offset = guess if attempt % 3 < 2 and 0.02 < share < 0.98 else (near[0] + far[0]) / 2
        found = (offset, excess(offset))
        near, far = (found, far) if found[1] < 0 else (near, found)
    return guess
