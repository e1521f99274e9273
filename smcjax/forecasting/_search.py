"""The posterior mode of one structure's parameters, for each of many series at once.

Each search takes BHHH steps (Berndt, Hall, Hall and Hausman 1974), which it shortens if the posterior falls.
The scores are finite differences: in float64 one more member of the batch for each parameter costs less than
a backward pass, and compiles nothing more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smcjax.forecasting._block_filter import Predictions, run_filters
from smcjax.forecasting._scaling import Scaled, scored_rows
from smcjax.forecasting._structure import Structure

_MAX_ITERATIONS = 40
# A search stops when its last step gained less than this in the log posterior, or its next promises less.
_SETTLED = 0.01
_DIFFERENCE = 1e-4
_LONGEST_STEP = 2.0  # in any coordinate
_FURTHEST = 9.0  # from the prior's centre
_PRIOR_CURVATURE = 0.5  # the prior's Fisher information


class Mode(NamedTuple):
    """Where one search ended."""

    coordinates: np.ndarray  # (P,)
    log_prior: float
    information: np.ndarray  # (P, P) of the posterior
    converged: bool
    num_iterations: int


def find_modes(structure: Structure, series: Sequence[Scaled]) -> list[Mode]:
    centres = np.array([[parameter.centre for parameter in structure.parameters(one)] for one in series])
    is_scored = [scored_rows(one.fitted_table) for one in series]
    count, size = centres.shape
    best, best_values = centres.copy(), np.full(count, -np.inf)
    information = np.tile(_PRIOR_CURVATURE * np.eye(size), (count, 1, 1))
    gradients, steps, iterations = np.zeros((count, size)), np.zeros((count, size)), np.zeros(count, int)
    active = np.arange(count)

    for _ in range(_MAX_ITERATIONS):
        trials = best[active] + steps[active]
        values, scores = _likelihoods_and_scores(
            structure,
            [series[at] for at in active.tolist()],
            [is_scored[at] for at in active.tolist()],
            trials,
        )
        values += _log_prior(trials - centres[active])
        is_better = values > best_values[active]
        has_settled = is_better & (values < best_values[active] + _SETTLED)
        accepted, scores = active[is_better], scores[is_better]
        best[accepted], best_values[accepted] = trials[is_better], values[is_better]
        gradients[accepted] = scores.sum(axis=2) - np.tanh(best[accepted] - centres[accepted])
        information[accepted] = scores @ scores.mT + _PRIOR_CURVATURE * np.eye(size)
        steps[accepted] = _newton_steps(
            information[accepted], gradients[accepted], (best - centres)[accepted]
        )
        steps[active[~is_better]] /= 4
        iterations[active] += 1
        promised = np.sum(gradients[active] * steps[active], axis=1) / 2
        active = active[~has_settled & (promised > _SETTLED)]
        if not len(active):
            break

    log_priors = _log_prior(best - centres)
    return [
        Mode(best[at], log_priors[at], information[at], at not in active, iterations[at])
        for at in range(count)
    ]


def predict(
    structure: Structure, series: Sequence[Scaled], tables: Sequence[np.ndarray], coordinates: np.ndarray
) -> Predictions:
    """Filter each of S series at its (S, N, P) coordinates. The results are (T, S N)."""
    owners = np.repeat(np.arange(len(series)), coordinates.shape[1])
    values = structure.values(series[0], coordinates.reshape(len(owners), -1).T)
    offsets = np.array([one.offset for one in series])[owners]
    system = structure.system(values, offsets, tables[0].shape[1] - 1)
    return run_filters(system, tables, owners, is_counts=structure.is_counts)


def _likelihoods_and_scores(
    structure: Structure, series: Sequence[Scaled], is_scored: Sequence[np.ndarray], coordinates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (S,) log-likelihoods, and the (S, P, T) derivatives of their terms."""
    count, size = coordinates.shape
    nudged = coordinates[:, None] + _DIFFERENCE * np.eye(1 + size, size, -1)
    terms = predict(structure, series, [one.fitted_table for one in series], nudged).log_density
    terms = terms.T.reshape(count, 1 + size, -1)
    for own, rows in zip(terms, is_scored, strict=True):
        own[:, np.flatnonzero(~rows)] = 0
    is_finite = np.isfinite(terms).all(axis=(1, 2))
    terms[~is_finite] = 0
    return np.where(is_finite, terms[:, 0].sum(axis=1), -np.inf), (terms[:, 1:] - terms[:, :1]) / _DIFFERENCE


def _log_prior(distances: np.ndarray) -> np.ndarray:
    return -np.log(np.pi * np.cosh(distances)).sum(axis=1)


def _newton_steps(information: np.ndarray, gradients: np.ndarray, distances: np.ndarray) -> np.ndarray:
    steps = np.linalg.solve(information, gradients[..., None])[..., 0]
    steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True, initial=0) / _LONGEST_STEP, 1)
    return np.clip(distances + steps, -_FURTHEST, _FURTHEST) - distances
