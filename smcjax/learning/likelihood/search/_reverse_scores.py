"""Scores by reverse mode, whose cost does not grow with the number of parameters."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop
from smcjax._numerics._checks import is_concrete, on_host
from smcjax._numerics._host import bookkeeping, invert_upper, xp
from smcjax._numerics.cpu import tuned_jit
from smcjax.filters._health import Health
from smcjax.learning._host_terms import guess_information
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._scores import Scores

NUM_SIGNS = 16
_LEAST_FELT = 0.02  # of the measured information


class Pass(NamedTuple):
    """One run forwards and one backwards."""

    value: Array
    score: Array
    health: Health | None


def backward_score(problem: Problem, coordinates: Array, key: Array) -> Pass:
    return _pull_back(problem, coordinates, key, np.ones(problem.num_rows, coordinates.dtype))


def diagonal_information(problem: Problem, coordinates: Array, key: Array, count: Any) -> Array:
    """The (p,) scatter of the terms' scores, from `count` backward passes with random signs; or zeros."""
    signs = _signs(problem.num_rows, coordinates.dtype)

    def add(done: tuple[Any, Any]) -> tuple[Any, Any]:
        row = (signs if is_concrete(done[0]) else jnp.asarray(signs))[done[0]]
        return done[0] + 1, done[1] + on_host(
            _pull_back(problem, coordinates, key, row).score
        ) ** 2 / NUM_SIGNS

    start: Any = (np.int32(0), np.zeros(len(coordinates), coordinates.dtype))
    return _loop.repeat(add, start, until=lambda done: done[0] >= count)[1]


def whitening_axes(
    problem: Problem, coordinates: Array, diagonal: Array, is_held: Any = False
) -> np.ndarray | None:
    """(p, p) upper triangular axes in which the information is near the identity; None if there is no guess.

    `diagonal` is the information's own, as measured over the whole series. A held coordinate gets a unit axis
    of its own, and no part in the others.
    """
    guess = guess_information(problem, coordinates) if is_concrete(diagonal) else None
    if guess is None:
        return None
    # The guess reads only the first steps. A parameter that they hardly feel keeps its measured scale.
    measured = np.asarray(diagonal, float)
    is_felt = np.diagonal(guess) > _LEAST_FELT * measured
    guess = np.where(np.outer(is_felt, is_felt), guess, np.diag(np.where(is_felt, 0.0, measured)))
    # As with the diagonal alone, an axis is at most 1 long in a constrained coordinate.
    guess += np.diag(np.asarray(problem.is_searched_by_ratio) | (np.diagonal(guess) == 0))
    is_free = ~np.broadcast_to(is_held, len(guess))
    guess = np.where(np.outer(is_free, is_free), guess, np.eye(len(guess)))
    units = np.sqrt(np.diagonal(guess))
    # The ridge keeps an axis finite where parameters are collinear, or only rounding tells them apart.
    correlation = guess / np.outer(units, units) + xp.eps**0.75 * np.eye(len(units))
    axes = invert_upper(np.linalg.cholesky(correlation).T) / units[:, None]
    return axes.astype(coordinates.dtype)


def sketch_scores(problem: Problem, coordinates: Array, key: Array) -> Scores:
    """Stand-ins for the terms' scores, with their total and the diagonal of their scatter."""
    value, score, _ = backward_score(problem, coordinates, key)
    return _stand_ins(value, score, diagonal_information(problem, coordinates, key, NUM_SIGNS))


@functools.lru_cache(maxsize=1)
def _signs(num_terms: int, dtype: Any) -> np.ndarray:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (NUM_SIGNS, num_terms))
    return (signs - signs.mean(axis=1, keepdims=True) * (num_terms > 8)).astype(dtype)


@bookkeeping
def _stand_ins(value: Array, score: Array, information: Array) -> Scores:
    spread, zero = xp.diag(xp.sqrt(information / 2)), xp.zeros(())
    return Scores(zero + 1, value, xp.vstack([spread, -spread, score[None]]), zero, xp.zeros_like(spread))


@tuned_jit
def _pull_back(problem: Problem, coordinates: Array, key: Array, weights: Any) -> Pass:
    values, pull_back, health = jax.vjp(lambda point: problem.terms(point, key), coordinates, has_aux=True)
    return Pass(values.sum(), pull_back(weights)[0], health)
