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


class LBFGSState(NamedTuple):
    outcome: Ascent
    score: Any
    information: Any  # (p,)
    trial: Array
    length: Any
    secants: Any  # (2, K, p): the last steps, and the falls of the score along them
    num_quiet: Any
    tether: Array  # (p,) stiffness of each coordinate's pull towards the start
    start: Array
    axes: Any  # (p, p): times its transpose, the first guess at the inverse Hessian; zeros for the diagonal


class QuasiNewton(Fitter):
    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Ascent:
        def step(state: LBFGSState) -> LBFGSState:
            value, score, _ = backward_score(problem, state.trial, key)
            point, count = state.outcome.coordinates, _num_probes(state.outcome.num_iterations)
            information = diagonal_information(problem, point, key, count)
            if is_concrete(state) and _is_guess_due(int(state.outcome.num_iterations)):
                state = _with_new_axes(problem, state)
            state = _advance(
                state, value, score, information, problem.is_searched_by_ratio, np.int32(problem.num_rows)
            )
            state.outcome.report(progress)
            return state

        zeros, secants = (np.zeros(shape, start.dtype) for shape in (len(start), (2, _MEMORY, len(start))))
        first = LBFGSState(
            outcome=Ascent.start(start, max_iterations or 5000),
            score=zeros,
            information=zeros,
            trial=start,
            length=np.ones((), start.dtype),
            secants=secants,
            num_quiet=np.int32(0),
            tether=on_host(problem.is_searched_by_ratio).astype(start.dtype),
            start=start,
            axes=np.zeros((len(start), len(start)), start.dtype),
        )
        return _loop.repeat(
            step, first, until=lambda at: on_host(at.outcome.status) != Status.RUNNING
        ).outcome


def _num_probes(iteration: Array) -> Any:
    """The diagonal is measured afresh after 0, 8, 16, 32, ... iterations."""
    count = on_host(iteration)
    return NUM_SIGNS * ((count & (count - 1) == 0) & (count % 8 == 0))


def _is_guess_due(iteration: int) -> bool:
    """After 32, 48, 64, 96, 128, ... iterations. The gaps grow, so that secants can mend a poor guess."""
    power = iteration // 3 if iteration % 3 == 0 else iteration
    return iteration >= _FIRST_GUESS and power.bit_count() == 1


def _with_new_axes(problem: Problem, state: LBFGSState) -> LBFGSState:
    """The old secants go, since they describe the curvature at points that the search has left."""
    axes = whitening_axes(problem, state.outcome.coordinates, state.information)
    if axes is None:
        return state
    return state._replace(axes=axes, secants=np.zeros(state.secants.shape, axes.dtype))


@tuned_jit
def _advance(
    state: LBFGSState, value: Array, score: Array, information: Array, is_constrained: Any, num_terms: Any
) -> LBFGSState:
    """Accept or reject the trial, and choose the next."""
    outcome, eps = state.outcome, jnp.finfo(value.dtype).eps
    is_first, move = outcome.num_iterations == 0, state.trial - outcome.coordinates
    is_finite = jnp.isfinite(value) & jnp.isfinite(score).all()
    before, after = (state.tether * (at - state.start) for at in (outcome.coordinates, state.trial))
    rise = value - outcome.value - jnp.sum((before + after) * move) / 2
    promised, slope = jnp.sum((state.score - before) * move), jnp.sum((score - after) * move)
    # Within the value's rounding, the slopes tell whether it rose (Hager and Zhang 2005).
    is_level = (rise > -4 * eps * jnp.abs(value)) & (slope > -0.9 * promised)
    accepted = is_finite & (is_first | (rise > 1e-4 * promised + 4 * eps * jnp.abs(value)) | is_level)
    is_telling = (
        is_finite
        & (promised - slope > 1e-3 * promised)
        & (promised > 0)
        & (accepted | (slope > -10 * promised))
    )
    pair = jnp.stack([move, state.score - score])[:, None]
    secants = jnp.where(is_telling, jnp.concatenate([state.secants[:, 1:], pair], axis=1), state.secants)
    point, value, score = _trees.select(
        accepted | is_first, (state.trial, value, score), (outcome.coordinates, outcome.value, state.score)
    )

    measured = information / misfit(score / num_terms, is_constrained)
    information = jnp.where(measured.any() & jnp.isfinite(measured).all(), measured, state.information)
    # A constrained coordinate with no slope must not be sent far.
    diagonal = jnp.where(is_constrained, information + 1, jnp.where(information > 0, information, 1.0))
    tether = jnp.where(state.num_quiet >= _PATIENCE // 2, 0.0, state.tether)
    uphill, has_axes = score - tether * (point - state.start), state.axes.any()

    def first_guess(vector: Array) -> Array:
        return jnp.where(has_axes, matmul(state.axes, matmul(vector, state.axes)), vector / diagonal)

    direction = _two_loops(uphill, first_guess, secants[0], secants[1] + tether[None] * secants[0])
    gain = jnp.sum(uphill * direction) / 2
    shorter = jnp.clip(jnp.nan_to_num(promised / (promised - slope)), 0.1, 0.5)
    length = jnp.where(
        accepted, jnp.where(is_telling | is_first, 1.0, 4 * state.length), state.length * shorter
    )
    step = length * direction
    excess = jnp.maximum(jnp.abs(step * is_constrained).max(), 1.0)
    tolerance = jnp.where(tether.any(), 0.1, jnp.clip(eps * jnp.abs(value) / 10, 1e-5, 1e-2))
    num_quiet = jnp.where(gain < tolerance, state.num_quiet + 1, 0)
    is_stuck = (jnp.all(jnp.abs(step) <= eps * jnp.abs(point)) | (length < eps**2)) & ~(
        tether.any() & (gain < 0.1)
    )
    stops = {
        Status.NOT_FINITE: ~is_finite & (is_first | is_stuck),
        Status.CONVERGED: (num_quiet >= _PATIENCE) | (is_stuck & (gain < 0.05)),
        Status.STALLED: is_stuck | ~jnp.isfinite(gain),
    }
    return state._replace(
        outcome=outcome.record(point, value, state.trial, stops),
        score=score,
        information=information,
        trial=point + step / excess,
        length=length / excess,
        secants=secants,
        num_quiet=num_quiet,
        tether=tether,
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
