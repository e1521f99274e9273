"""The optimiser for an exact likelihood of many parameters: L-BFGS (Nocedal 1980) on reverse-mode scores.

Its first guess at the Hessian is the diagonal of BHHH's, from a few backward passes with random signs. So its
cost does not grow with the number of parameters, and its steps do not depend on their units.

A diagonal is a poor guess where parameters are strongly correlated, as the coefficients of series that move
together are: the search then needs more iterations than there are parameters. So for a linear model, outside
compiled code, a search that goes on changes to a whole matrix, from `whitening_axes`. It does not start with
one, since far from the maximum that matrix's steps can lead to a nearly singular covariance.

A variance that an early step sends towards zero has no slope left to come back by. So constrained coordinates
are tied to their start by a weak spring, which is let go once the search has all but settled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics import _loop, _trees
from smcjax._numerics._checks import is_concrete, on_host
from smcjax._numerics._linalg import matmul
from smcjax._numerics.cpu import tuned_jit
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._ascent import Ascent, Fitter, Progress, Status
from smcjax.learning.likelihood.search._reverse_scores import (
    NUM_SIGNS,
    backward_score,
    diagonal_information,
    whitening_axes,
)
from smcjax.learning.likelihood.search._scores import misfit

_MEMORY = 200
_FIRST_GUESS = 32  # iterations on the diagonal alone
_PATIENCE = 20  # iterations in a row that must promise next to nothing


class _Search(NamedTuple):
    outcome: Ascent
    score: Array
    information: Array  # (p,)
    trial: Array
    length: Array
    secants: Array  # (2, K, p): the last steps, and the falls of the score along them
    num_quiet: Array
    tether: Array  # (p,) stiffness of each coordinate's pull towards the start
    start: Array
    axes: Array  # (p, p): times its transpose, the first guess at the inverse Hessian; zeros for the diagonal


class QuasiNewton(Fitter):
    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Ascent:
        def step(search: _Search) -> _Search:
            value, score, _ = backward_score(problem, search.trial, key)
            point, count = search.outcome.coordinates, _num_probes(search.outcome.num_iterations)
            information = diagonal_information(problem, point, key, count)
            if is_concrete(search) and _is_guess_due(int(search.outcome.num_iterations)):
                search = _with_new_axes(problem, search)
            search = _judge(
                search, value, score, information, problem.is_searched_by_ratio, np.int32(problem.num_rows)
            )
            search.outcome.report(progress)
            return search

        zeros, secants = (np.zeros(shape, start.dtype) for shape in (len(start), (2, _MEMORY, len(start))))
        fields: Any = (
            Ascent.start(start, max_iterations or 5000),
            zeros,
            zeros,
            start,
            np.ones((), start.dtype),
            secants,
            np.int32(0),
            on_host(problem.is_searched_by_ratio).astype(start.dtype),
            start,
            np.zeros((len(start), len(start)), start.dtype),
        )
        return _loop.repeat(
            step, _Search(*fields), until=lambda search: on_host(search.outcome.status) != Status.RUNNING
        ).outcome


def _num_probes(iteration: Array) -> Any:
    """The diagonal is measured afresh after 0, 8, 16, 32, ... iterations."""
    count = on_host(iteration)
    return NUM_SIGNS * ((count & (count - 1) == 0) & (count % 8 == 0))


def _is_guess_due(iteration: int) -> bool:
    """After 32, 48, 64, 96, 128, ... iterations. The gaps grow, so that secants can mend a poor guess."""
    power = iteration // 3 if iteration % 3 == 0 else iteration
    return iteration >= _FIRST_GUESS and power.bit_count() == 1


def _with_new_axes(problem: Problem, search: _Search) -> _Search:
    """The old secants go, since they describe the curvature at points that the search has left."""
    axes = whitening_axes(problem, search.outcome.coordinates, search.information)
    if axes is None:
        return search
    fields: Any = {"axes": axes, "secants": np.zeros(search.secants.shape, axes.dtype)}
    return search._replace(**fields)


@tuned_jit
def _judge(
    search: _Search, value: Array, score: Array, information: Array, is_constrained: Any, num_terms: Any
) -> _Search:
    """Accept or reject the trial, and choose the next."""
    outcome, eps = search.outcome, jnp.finfo(value.dtype).eps
    is_first, move = outcome.num_iterations == 0, search.trial - outcome.coordinates
    is_finite = jnp.isfinite(value) & jnp.isfinite(score).all()
    before, after = (search.tether * (at - search.start) for at in (outcome.coordinates, search.trial))
    rise = value - outcome.value - jnp.sum((before + after) * move) / 2
    promised, slope = jnp.sum((search.score - before) * move), jnp.sum((score - after) * move)
    # Within the value's rounding, the slopes tell whether it rose (Hager and Zhang 2005).
    is_level = (rise > -4 * eps * jnp.abs(value)) & (slope > -0.9 * promised)
    accepted = is_finite & (is_first | (rise > 1e-4 * promised + 4 * eps * jnp.abs(value)) | is_level)
    is_telling = (
        is_finite
        & (promised - slope > 1e-3 * promised)
        & (promised > 0)
        & (accepted | (slope > -10 * promised))
    )
    pair = jnp.stack([move, search.score - score])[:, None]
    secants = jnp.where(is_telling, jnp.concatenate([search.secants[:, 1:], pair], axis=1), search.secants)
    point, value, score = _trees.select(
        accepted | is_first, (search.trial, value, score), (outcome.coordinates, outcome.value, search.score)
    )

    measured = information / misfit(score / num_terms, is_constrained)
    information = jnp.where(measured.any() & jnp.isfinite(measured).all(), measured, search.information)
    # A constrained coordinate with no slope must not be sent far.
    diagonal = jnp.where(is_constrained, information + 1, jnp.where(information > 0, information, 1.0))
    tether = jnp.where(search.num_quiet >= _PATIENCE // 2, 0.0, search.tether)
    uphill, has_axes = score - tether * (point - search.start), search.axes.any()

    def first_guess(vector: Array) -> Array:
        return jnp.where(has_axes, matmul(search.axes, matmul(vector, search.axes)), vector / diagonal)

    direction = _two_loops(uphill, first_guess, secants[0], secants[1] + tether[None] * secants[0])
    gain = jnp.sum(uphill * direction) / 2
    shorter = jnp.clip(jnp.nan_to_num(promised / (promised - slope)), 0.1, 0.5)
    length = jnp.where(
        accepted, jnp.where(is_telling | is_first, 1.0, 4 * search.length), search.length * shorter
    )
    step = length * direction
    excess = jnp.maximum(jnp.abs(step * is_constrained).max(), 1.0)
    tolerance = jnp.where(tether.any(), 0.1, jnp.clip(eps * jnp.abs(value) / 10, 1e-5, 1e-2))
    num_quiet = jnp.where(gain < tolerance, search.num_quiet + 1, 0)
    is_stuck = (jnp.all(jnp.abs(step) <= eps * jnp.abs(point)) | (length < eps**2)) & ~(
        tether.any() & (gain < 0.1)
    )
    stops = {
        Status.NOT_FINITE: ~is_finite & (is_first | is_stuck),
        Status.CONVERGED: (num_quiet >= _PATIENCE) | (is_stuck & (gain < 0.05)),
        Status.STALLED: is_stuck | ~jnp.isfinite(gain),
    }
    outcome = outcome.record(point, value, search.trial, stops)
    return _Search(
        outcome,
        score,
        information,
        point + step / excess,
        length / excess,
        secants,
        num_quiet,
        tether,
        search.start,
        search.axes,
    )


def _two_loops(score: Array, first_guess: Callable[[Array], Array], steps: Array, falls: Array) -> Array:
    """The score times the inverse Hessian that the secants, newest last, make of a first guess at it."""
    products = jnp.sum(steps * falls, axis=1)
    weights = jnp.where(products > 0, 1 / products, 0.0)

    def backwards(vector: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        share = row[2] * jnp.sum(row[0] * vector)
        return vector - share * row[1], share

    def forwards(vector: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        return vector + (row[3] - row[2] * jnp.sum(row[1] * vector)) * row[0], None

    vector, shares = lax.scan(backwards, score, (steps, falls, weights), reverse=True)
    scale = jnp.where(products[-1] > 0, products[-1] / jnp.sum(falls[-1] * first_guess(falls[-1])), 1.0)
    return lax.scan(forwards, scale * first_guess(vector), (steps, falls, weights, shares))[0]
