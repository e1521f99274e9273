"""The default optimiser, BHHH: Newton steps with the outer product of the steps' scores as the Hessian.

A random objective is averaged over more runs as its gradient sinks into the noise (Byrd, Chin, Nocedal and
Wu 2012, Sample Size Selection in Optimization Methods for Machine Learning).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop
from smcjax._numerics._checks import is_concrete, on_host
from smcjax._numerics._host import bookkeeping, xp
from smcjax.learning.likelihood.search._ascent import Ascent, Progress, Status
from smcjax.learning.likelihood.search._scores import Metric, Scores, Terms, average_scores

# What a random objective may fall short of its maximum by, in expectation.
_RANDOM_TOLERANCE = 0.01
_MIN_FINAL_RUNS = 16  # fewer can understate their own noise by half, and stop the search early
_MAX_RUNS_PER_POINT = 128
_MAX_SETBACKS = 12
_MAX_SECANTS = 20
_BOUNDARY_TOLERANCE = 1e-8  # each step towards a boundary gains only a share of what is left
_ROUNDING_TOLERANCE = 1e-7  # under a thousandth of a standard error
# In unconstrained coordinates. Together they span float32, and none can jump over a peak.
_PROBES = 5.0 * np.outer(np.arange(1, 36), [1, -1]).ravel()


class _Search(NamedTuple):
    outcome: Ascent
    scores: Scores  # at outcome.coordinates
    length: Array  # of a step, as a multiple of the metric's own
    trial: Array
    num_runs: Array  # for the trial
    runs_used: Array
    num_probes: Array  # in a row, if the trial is one
    ridge_share: Array
    num_setbacks: Array  # steps that were refused while the ridge was lowered
    secants: Array  # (2, K, p): the last steps, and the falls of the score along them
    is_arriving: Array  # (p,): the slope was seen to fade as the coordinate followed it to a boundary


def maximise(
    terms: Terms,
    start: Array,
    key: Array,
    *,
    num_terms: int,
    is_constrained: np.ndarray,
    is_random: bool,
    max_iterations: int,
    max_runs: float = np.inf,
    are_scores_white: bool = True,
    progress: Progress | None = None,
) -> Ascent:
    """Maximise the sum of the (`num_terms`,) log densities `terms(coordinates, key)`.

    It has converged when the gain that is left, as the metric predicts it, is below a tolerance.
    Unless the terms' scores are uncorrelated, as those of predictive densities are, their outer product is
    only a first guess at the Hessian, which BFGS updates correct.
    """

    def step(search: _Search) -> _Search:
        scores = average_scores(
            terms, search.trial, key, search.num_runs, num_terms, search.outcome.num_iterations
        )
        search = _judge(search, scores, is_constrained, is_random, np.float32(max_runs))
        search.outcome.report(progress)
        return search

    nothing, dtype = average_scores(terms, start, key, 0, num_terms), jnp.result_type(float)
    one, num_runs, zero = (np.array(value, dtype) for value in (1, 2 if is_random else 1, 0))
    secants = np.zeros((2, 0 if are_scores_white else min(2 * len(start), _MAX_SECANTS), len(start)), dtype)
    fields: Any = (
        Ascent.start(start, max_iterations),
        nothing,
        one,
        start,
        num_runs,
        zero,
        np.int32(0),
        one,
        np.int32(0),
        secants,
        np.zeros(len(start), bool),
    )
    return _loop.repeat(
        step, _Search(*fields), until=lambda search: on_host(search.outcome.status) != Status.RUNNING
    ).outcome


@bookkeeping
def _judge(search: _Search, found: Scores, is_constrained: Any, is_random: bool, max_runs: Any) -> _Search:
    """Accept or reject the trial, and choose the next."""
    outcome, before = search.outcome, search.scores
    is_first, eps = outcome.num_iterations == 0, xp.eps
    is_probe = search.num_probes > 0
    accepted, length = xp.choose(
        is_probe, _weigh_probe(before, found), _weigh_step(search, found, is_constrained, is_random)
    )
    point, scores = xp.choose(accepted | is_first, (search.trial, found), (outcome.coordinates, before))

    metric = Metric.of(scores, is_constrained)
    # Damping holds the step of a constrained coordinate to about 1.
    damping = xp.where(is_constrained, xp.abs(scores.total), 0.0)
    # The ridge hides the slope along nearly collinear parameters. It is lowered while that pays.
    usual, sharpest = (
        xp.sum(scores.total * metric.sharpened(share).solve(scores.total, damping))
        for share in (search.ridge_share, 0.0)
    )
    num_setbacks = search.num_setbacks + (~accepted & (search.ridge_share < 1))
    negligible = 0.1 if is_random else min(0.1, 300 * eps**0.5)
    is_hiding = (
        (sharpest > 4 * usual + negligible)
        & (num_setbacks < _MAX_SETBACKS)
        & (len(scores.by_term) > 2 * len(point))
    )
    if is_random:
        is_hiding &= sharpest > 10 * _in_metric(scores.noise, metric.sharpened(0.0), damping)
    ridge_share = xp.where(accepted, xp.where(is_hiding, 0.1, 1.0), 3.0) * search.ridge_share
    ridge_share = xp.minimum(ridge_share, 1.0)
    metric, secants = metric.sharpened(ridge_share), search.secants
    if secants.size:
        pair = xp.stack([point - outcome.coordinates, before.total - scores.total])
        is_telling = accepted & ~is_first & ~is_probe & (xp.sum(pair[0] * pair[1]) > 30 * eps)
        secants = xp.where(is_telling, xp.concatenate([secants[:, 1:], pair[:, None]], axis=1), secants)
        metric, length = metric.with_secants(*secants), xp.where(is_telling, 1.0, length)
    step = _bounded_step(metric, scores.total, length, damping, is_constrained)
    full_step = metric.solve(scores.total, damping)
    gain = 0.5 * xp.maximum(xp.sum(scores.total * full_step), xp.sum(scores.total * step))
    noise = 0.5 * _in_metric(scores.noise, metric, damping)
    # A variance near zero has a tiny score either way. If that is growing, the climb is still ahead.
    is_leaving = (
        is_constrained & (xp.abs(full_step) > 0.5) & (xp.abs(scores.total) > 1.2 * xp.abs(before.total))
    )
    moved = (point - outcome.coordinates) * xp.sign(scores.total)
    has_faded = (moved > 0.2) & (xp.abs(scores.total) < 0.9 * xp.abs(before.total)) & _is_flat(scores)
    is_arriving = (
        (search.is_arriving | (has_faded & is_constrained & ~is_probe))
        & (xp.sign(scores.total) * xp.sign(before.total) > 0)
        & ~is_leaving
    )
    if is_random:
        is_measured = scores.num_runs >= _MIN_FINAL_RUNS
        is_done = is_measured & (noise < _RANDOM_TOLERANCE) & (gain < 5 * _RANDOM_TOLERANCE)
        wanted = 1.25 * scores.num_runs * noise / xp.maximum((gain - noise) / 16, _RANDOM_TOLERANCE)
        wanted = xp.where(gain < 10 * _RANDOM_TOLERANCE, xp.maximum(wanted, _MIN_FINAL_RUNS), wanted)
        num_runs = xp.ceil(
            xp.clip(xp.nan_to_num(wanted), 2, xp.minimum(3 * found.num_runs, _MAX_RUNS_PER_POINT))
        )
        length = xp.where(accepted & (gain < 4 * noise), xp.clip(length, 0.5, 2.0), length)
    else:
        least = xp.maximum(eps**0.85, xp.where(is_arriving.any(), _BOUNDARY_TOLERANCE, 0.0))
        is_done, num_runs = gain < xp.clip(0.02 * metric.resolution(point) ** 2, least, 0.05), search.num_runs
        # With its ridge back for good, the search would only creep along a collinear direction.
        is_done |= (num_setbacks >= _MAX_SETBACKS) & (sharpest < 2 * _ROUNDING_TOLERANCE)
    # A value that falls while the slope still rises shows rounding, which would refuse steps for ever.
    still_rises = found.is_finite & (xp.sum(found.total * (search.trial - outcome.coordinates)) > 0)
    is_lost_in_rounding = still_rises & (gain < _ROUNDING_TOLERANCE) & (not is_random)
    is_done = xp.where(accepted, is_done, is_lost_in_rounding) & ~is_first & ~is_leaving.any() & ~is_hiding
    is_stuck = ~is_first & xp.all(xp.abs(step) <= eps * xp.abs(point)) | (length < eps**4)
    runs_used = search.runs_used + found.num_runs
    # Where rounding stops the search, what is left must be negligible beside a standard error.
    has_settled = (
        is_done
        | (is_stuck & (gain < xp.clip(metric.resolution(point) ** 2, 1e-3, 0.25)))
        | (is_probe & ~accepted)
    )
    num_probes = xp.where(accepted, 0, search.num_probes)
    probe = _next_probe(scores, is_constrained & ~is_arriving, num_probes)
    probes = has_settled & probe.any() & (outcome.num_iterations + 1 < len(outcome.values)) & (not is_random)
    stops = {
        Status.NOT_FINITE: ~found.is_finite & (is_first | is_stuck) & ~is_probe,
        Status.CONVERGED: has_settled & ~probes,
        Status.STALLED: (is_stuck | ~xp.isfinite(step).all()) & ~probes,
        Status.TOO_NOISY: is_random & (runs_used >= max_runs),
    }
    # The last step is too small to check against the noise, but it removes most of what is left.
    point = xp.where(is_random & is_done, point + full_step * xp.clip(length, 0.5, 1.0), point)
    outcome = outcome.record(point, scores.value, search.trial, stops)
    trial = point + xp.where(probes, probe, step)
    return _Search(
        outcome,
        scores,
        length,
        trial,
        num_runs,
        runs_used,
        xp.where(probes, num_probes + 1, 0),
        ridge_share,
        num_setbacks,
        secants,
        is_arriving,
    )


def _in_metric(covariance: Array, metric: Metric, damping: Array) -> Array:
    """The expected squared length of a score's noise."""
    root = metric.inverse_root(damping)
    return xp.sum(root * xp.matmul(covariance, root))


def _weigh_step(search: _Search, found: Scores, is_constrained: Any, is_random: bool) -> tuple[Array, Array]:
    """Whether to accept a step of the ascent, and the length of the next."""
    before, move = search.scores, search.trial - search.outcome.coordinates
    promised, slope = xp.sum(before.total * move), xp.sum(found.total * move)
    is_flat = promised < xp.eps**0.85
    # Data far from zero round the value by more than its own size explains. Over a short step the slopes
    # still tell whether it rose (Hager and Zhang 2005).
    is_short = (promised > 1e-3) & (promised < 0.1) & (not is_random)
    slack = _slack(before, found) + xp.where(is_short, xp.eps**0.5 * xp.abs(before.value), 0.0)
    has_held = found.value >= before.value - slack
    has_risen = has_held & (is_random | is_flat | (slope > -promised))
    # Far from the maximum a particle filter's values are wild, and its slopes are the better guide.
    has_plunged = found.value < before.value - 10 * xp.abs(before.value) - 100
    accepted = found.is_finite & (
        (search.outcome.num_iterations == 0) | has_risen | (is_random & (slope > 0) & ~has_plunged)
    )
    secant = xp.clip(promised / xp.maximum(promised - slope, 1e-3 * promised), 0.25, 4.0)
    # A longer step is no use while the bound on constrained coordinates is what holds it back.
    held_back = xp.sum(before.total * move, where=is_constrained & (xp.abs(move) > 0.9))
    secant = xp.where(held_back > promised / 2, xp.minimum(secant, 1.0), secant)
    if is_random:
        secant = xp.where(promised < 1, xp.sqrt(secant), secant)
    return accepted, search.length * xp.where(accepted, xp.where(is_flat, 1.0, secant), 0.25)


def _weigh_probe(before: Scores, found: Scores) -> tuple[Array, Array]:
    """Only a clear gain is worth leaving a plateau for, and the ascent then starts afresh."""
    has_gained = found.value > before.value + _slack(before, found) + 1e-3
    return found.is_finite & has_gained, xp.as_float(1)


def _slack(before: Scores, found: Scores) -> Array:
    """How far two values can differ by noise and rounding alone."""
    eps = xp.eps
    return 3 * xp.sqrt(before.value_noise + found.value_noise) + 16 * eps * xp.abs(before.value)


def _is_flat(scores: Scores) -> Array:
    return xp.abs(scores.by_term).max(axis=0) < 1e-3


def _next_probe(scores: Scores, is_constrained: Array, number: Array) -> Array:
    """A long jump along a constrained coordinate that has no slope; zero when all have been tried.

    Far out on a log scale a score is lost in rounding, and only a jump tells a plateau from a maximum.
    """
    is_flat = is_constrained & _is_flat(scores)
    rank, size = xp.divmod(number, len(_PROBES))
    return xp.where(is_flat & (xp.cumsum(is_flat) == rank + 1), xp.as_float(_PROBES)[size], 0.0)


def _bounded_step(
    metric: Metric, score: Array, length: Array, damping: Array, is_constrained: Array
) -> Array:
    """One coordinate can drag another far along, so those that go past 1 are damped again."""
    for _ in range(3):
        step = length * metric.solve(score, length * damping)
        excess = xp.where(is_constrained, xp.maximum(xp.abs(step), 1.0), 1.0)
        if is_concrete(excess) and excess.max() == 1:  # another round would give the same step
            break
        damping *= excess
    return step / xp.maximum(excess.max() / 2, 1.0)
