"""Models fitted to the same series, and ranked by AIC."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from smcjax._numerics._warnings import held_warnings
from smcjax._numerics.cpu import for_linear_algebra
from smcjax.cli._data import Data
from smcjax.cli._fit import Fitted, fit
from smcjax.cli._job import Job
from smcjax.cli._transforms import transform_of
from smcjax.filters._advice import require_determined
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._replicates import evaluate_beside_scores


def quiet_fit(job: Job) -> Fitted:
    with held_warnings():
        return fit(job)


def without_last(job: Job, count: int) -> Job:
    """With its last rows missing, which needs no new compilation."""

    def blanked(data: Data) -> Data:
        frame = data.frame.copy()
        frame.iloc[max(len(frame) - count, 0) :] = np.nan
        return dataclasses.replace(data, frame=frame)

    return dataclasses.replace(job, data=blanked(job.data))


def comparable_aics(fits: Sequence[Fitted]) -> tuple[list[float], int]:
    """Each fit's AIC for the same values in the file's own units, and how many first rows they are given.

    A flat start or a difference uses up some first values, so likelihoods can be compared only given those.
    An AIC is NaN if a gap costs its differences a value that the others explain.
    """
    frame = fits[0].job.original.frame
    rows = np.flatnonzero(frame.notna().any(axis=1))
    needed = max(int(one.result._num_flat) + transform_of(one.job.settings).takes_changes for one in fits)
    # With gaps, it may take more values to determine a season.
    while needed <= len(rows) * 3 / 4:
        num_given = rows[needed - 1] + 1 if needed else 0
        try:
            return [_aic(one, len(frame) - num_given) for one in fits], int(num_given)
        except ValueError:
            needed = math.ceil(1.5 * needed + 1)
    return [math.nan] * len(fits), 0


def _aic(fitted: Fitted, num_scored: int) -> float:
    job, aic = fitted.job, float(fitted.result.aic)
    scored = job.original.frame.to_numpy()[-num_scored:]
    if np.isnan(scored).sum() != np.isnan(job.data.frame.to_numpy()[-num_scored:]).sum():
        return math.nan
    if transform_of(job.settings).takes_logs:
        aic += 2 * np.nansum(np.log(scored))  # the Jacobian
    if num_scored == job.num_steps:
        return aic
    return aic + 2 * _log_likelihood(without_last(job, num_scored))


def _log_likelihood(job: Job) -> float:
    """By the program that the fit has compiled."""
    observations, inputs = job.series
    with held_warnings(), for_linear_algebra():
        problem, key = Problem.prepare(
            job.model, observations, job.method, inputs, job.key, job.settings.frozen or ()
        )
        problem = problem.quick_to_start() if problem.skips_filtering else problem
        found = evaluate_beside_scores(problem, problem.space.coordinates(job.model), key)
    require_determined(found.health, job.model)
    if not np.isfinite(found.value):
        raise ValueError("The first rows give no likelihood.")
    return float(found.value)
