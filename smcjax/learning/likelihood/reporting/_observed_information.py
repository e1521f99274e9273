"""The observed information, from central differences of the score.

Differences reuse the compiled score. On a particle filter they are no noisier than Louis's identity,
which subtracts two large matrices.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random
from smcjax._numerics._checks import is_concrete, on_host
from smcjax._numerics._host import bookkeeping, xp
from smcjax._numerics.cpu import quick_jit
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._reverse_scores import backward_score, whitening_axes
from smcjax.learning.likelihood.search._scores import MAX_FORWARD, Metric, Scores, average_scores

# A short series is cheap, and may have more rounds of probes.
_PROBE_STEPS = 60_000


class Curvature(NamedTuple):
    """What the observed information says of a point."""

    covariance: Array  # (p, p), its inverse; zero for held coordinates
    is_flat: Array  # (p,), the coordinates along a direction with no curvature
    gain: Array  # the rise that a Newton step promises, less what noise alone would; infinite at a saddle


class _Probes(NamedTuple):
    """Sums over rounds of the (p, p) information in the probes' axes, and of its squares."""

    num_rounds: Array
    total: Array
    squares: Array
    asymmetry: Array  # of the last round, which is all error
    is_enough: Array


class _Axes(NamedTuple):
    """Axes in which the information is the identity, the weakest first."""

    columns: Array
    least: Array  # eigenvalue of the information in the axes that were probed
    num_passes: Array
    is_final: Array


def assess(problem: Problem, coordinates: Array, centre: Scores, is_held: Array, key: Array) -> Curvature:
    """Probe along the scores' axes. If those suit an exact score ill, probe again along the curvature's."""
    is_random, size, terms = problem.method.is_random, len(coordinates), problem.objective()
    axes, reach = _first_axes(centre, coordinates, problem.space.is_constrained, is_held, is_random)
    if size > MAX_FORWARD and is_concrete((centre, is_held)):
        # So many scores have only a diagonal scatter, whose axes would have to be probed twice.
        axes = _better_axes(problem, coordinates, centre, is_held, axes)
    max_rounds = int(np.clip(_PROBE_STEPS / (size * problem.num_rows), 16, 128)) if is_random else 1

    def scores_at(point: Array, key: Array) -> Array:
        if size > MAX_FORWARD:
            return backward_score(problem, point, key).score
        return average_scores(terms, point, key, 1, problem.num_rows).by_term

    def probe_along(axes: Array) -> _Probes:
        def probe_all(probes: _Probes) -> _Probes:
            def probe(done: tuple[Array, Array]) -> tuple[Array, Array]:
                point, number = _probe_point(coordinates, axes, is_held, reach, done[0], probes.num_rounds)
                return _add_probe(done, scores_at(point, _fold_in(key, number) if is_random else key), reach)

            _, rows = _loop.repeat(probe, (zero, zeros), until=lambda done: on_host(done[0]) >= 2 * size)
            return _add_round(probes, rows, axes, is_held, max_rounds)

        blank: Any = np.int32(0), np.zeros((size, size), coordinates.dtype), np.False_
        zero, zeros, no = blank
        start = _Probes(zero, zeros, zeros, zeros, no)
        return _loop.repeat(probe_all, start, until=lambda probes: probes.is_enough)

    def refine(found: _Axes) -> _Axes:
        return _whiten(found, probe_along(found.columns), is_random)

    first: Any = _Axes(axes, np.zeros((), coordinates.dtype), np.int32(0), np.False_)  # type: ignore[arg-type]
    found = _loop.repeat(refine, first, until=lambda found: found.is_final)
    return _conclude(centre, found.columns, found.least, is_held, is_random)


def _better_axes(problem: Problem, coordinates: Array, centre: Scores, is_held: Array, axes: Array) -> Any:
    """Axes from a guess at the whole information, if there is one, which leave held coordinates alone."""
    found = whitening_axes(problem, coordinates, np.sum(on_host(centre.by_term) ** 2, axis=0), is_held)
    return axes if found is None else found


_fold_in = quick_jit(_random.fold_in)


@bookkeeping
def _probe_point(
    coordinates: Array, axes: Array, is_held: Array, reach: Array, count: Array, round_: Array
) -> tuple[Array, Array]:
    """Below and then above the point along each axis; and a number that the two share, for their key."""
    axis, side = count // 2, 2 * (count % 2) - 1
    return coordinates + xp.where(is_held, 0.0, side * reach * axes[:, axis]), round_ * len(axes) + axis


@bookkeeping
def _add_probe(done: tuple[Array, Array], scores: Array, reach: Array) -> tuple[Array, Array]:
    count, rows = done
    share = xp.atleast_2d(scores).sum(axis=0) * (1 - 2 * (count % 2)) / (2 * reach)
    return count + 1, xp.with_entry(rows, count // 2, rows[count // 2] + share)


@bookkeeping
def _first_axes(
    centre: Scores, point: Array, is_constrained: Any, is_held: Array, is_random: bool
) -> tuple[Array, Array]:
    """Columns that are about one standard error long, and at most 1 in a constrained coordinate.

    Also the share of them to probe by: a random score needs a wide base, and an exact one room for rounding.
    """
    metric = Metric.of(centre._replace(by_term=xp.where(is_held[None], 0.0, centre.by_term)), is_constrained)
    # A few terms are collinear whatever the curvature.
    is_long = (centre.by_term != 0).any(axis=1).sum() > 2 * len(is_held)
    damping = xp.where(is_constrained, 1.0, xp.where(is_long, 0.0, 0.01 * metric.units**2))
    axes = metric.sharpened(xp.where(is_long, 0.0, 1.0)).inverse_root(damping)
    reach = xp.clip(
        20 * metric.resolution(point), (8 if len(point) <= MAX_FORWARD else 40) * xp.eps ** (1 / 3), 1.0
    )
    return xp.where(is_held[:, None] | is_held[None], xp.eye(len(axes)), axes), xp.where(
        is_random, 0.7, reach
    )


@bookkeeping
def _add_round(probes: _Probes, rows: Array, axes: Array, is_held: Array, max_rounds: int) -> _Probes:
    """It is enough once the Monte Carlo error of a standard error is about 7% in the weakest direction."""
    # A held coordinate is given a unit bowl of its own.
    information = xp.matmul(xp.where(is_held[None], axes.T, rows), axes)
    information, asymmetry = (information + information.T) / 2, (information - information.T) / 2
    count, total, squares = probes.num_rounds + 1, probes.total + information, probes.squares + information**2
    error = xp.sqrt(xp.diagonal(squares - total**2 / count).mean()) / count
    is_resolved = (count >= 8) & (error < 0.14 * xp.decompose("eigvalsh", total / count)[0])
    return _Probes(count, total, squares, asymmetry, is_resolved | (count >= max_rounds))


@bookkeeping
def _whiten(probed: _Axes, probes: _Probes, is_random: bool) -> _Axes:
    eigenvalues, vectors = xp.decompose("eigh", probes.total / probes.num_rounds)
    lengths = xp.maximum(xp.abs(eigenvalues), 1e-4) ** -0.5
    is_final = ((eigenvalues[0] > 0.2) & (eigenvalues[-1] < 5)) | (probed.num_passes > 0) | is_random
    if len(lengths) > MAX_FORWARD:
        # So many probes are dear, and show their own error.
        errors = xp.matmul(xp.matmul(vectors.T, probes.asymmetry), vectors) * xp.outer(lengths, lengths)
        is_resolved = (eigenvalues[0] > 1e-4) & (xp.abs(errors).max() < 0.02)
        is_final, eigenvalues = is_final | is_resolved, xp.where(is_resolved, 1.0, eigenvalues)
    return _Axes(
        xp.matmul(probed.columns, vectors) * lengths[None, :], eigenvalues[0], probed.num_passes + 1, is_final
    )


@bookkeeping
def _conclude(centre: Scores, axes: Array, least: Array, is_held: Array, is_random: bool) -> Curvature:
    axes = xp.where(is_held[:, None], 0.0, axes)
    noise = xp.sum(axes * xp.matmul(centre.noise, axes))
    gain = 0.5 * (xp.sum(xp.matmul(centre.total, axes) ** 2) - 4 * noise)
    is_maximum = least > 1e-3
    is_flat = ~is_maximum & ~is_held & ~(axes[:, 0] ** 2 < 0.1 * xp.sum(axes**2, axis=1))
    gain = xp.where(is_maximum, gain, xp.where((least < -0.5) & (not is_random), xp.inf, 0.0))
    return Curvature(xp.where(is_maximum, xp.matmul(axes, axes.T), xp.nan), is_flat, gain)
