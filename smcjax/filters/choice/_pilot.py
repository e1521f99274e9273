"""A few runs of each candidate on the data, and which of them does best."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from smcjax._numerics._snapshot import Snapshot
from smcjax.filters._filter import run
from smcjax.filters._method import Method
from smcjax.filters.choice._candidates import Candidate
from smcjax.model._model import Model
from smcjax.model._series import Series

NUM_RUNS = 8
# The pilot has keys of its own, so the estimate that follows it stays unbiased.
_SEED = 0x70696C6F
_LOW_SHARE = 0.1


class Trial(NamedTuple):
    """The log-likelihoods of one method's runs."""

    mean: float = -math.inf
    variance: float = math.inf
    share: float = 0.0  # the harmonic mean of the ESS, over the number of particles
    fault: str | None = None

    @property
    def is_good(self) -> bool:
        return self.fault is None and self.share >= _LOW_SHARE


def compare(model: Model, series: Series, rivals: Sequence[Candidate]) -> list[tuple[Candidate, Trial]]:
    """Those that were tried, best first: by variance times cost, or if all have faults by likelihood."""
    trials: dict[Candidate, Trial] = {}
    for candidate in sorted(rivals, key=lambda one: one.is_reserve):
        if candidate.is_reserve and any(trial.is_good for trial in trials.values()):
            break
        trials[candidate] = try_method(model, series, candidate.method)
        for own, trial in trials.items():
            if trial.fault is None and any(_falls_short(trial, other) for other in trials.values()):
                trials[own] = trial._replace(fault="missed part of the likelihood")

    def rank(pair: tuple[Candidate, Trial]) -> tuple[bool, float]:
        candidate, trial = pair
        return (True, -trial.mean) if trial.fault else (False, trial.variance * candidate.cost)

    return sorted(trials.items(), key=rank)


def _falls_short(trial: Trial, other: Trial) -> bool:
    """Both are unbiased, so one that is lower than its variance explains has missed a mode."""
    error = math.sqrt((trial.variance + other.variance) / NUM_RUNS)
    return trial.mean + trial.variance / 2 + 3 * error + 0.05 < other.mean


def try_method(model: Model, series: Series, method: Method) -> Trial:
    return _try_method(Snapshot((model, series, method)), jax.numpy.result_type(float))


@functools.lru_cache(maxsize=16)
def _try_method(job: Snapshot, precision: object) -> Trial:
    model, series, method = job.tree
    values, shares, faults = [], [], []
    for index in range(NUM_RUNS if method.is_random else 1):
        try:
            key = jax.random.key(_SEED + index) if method.is_random else None
            result = run(model, method, method.init(model), series, key, False)
        except (TypeError, ValueError, NotImplementedError, MemoryError):
            # If the fault is the model's, every candidate has it, and the verb then raises it.
            return Trial(fault="could not run")
        increments, health = jax.device_get((result.log_likelihood_increments, result.health))
        values.append(np.sum(increments, dtype=float))
        if not np.isfinite(values[-1]):
            return Trial(fault="gave no finite likelihood")
        if not method.is_random:
            return Trial(float(values[0]), 0.0, 1.0)
        ess = np.ones(1) if health.weight_ess is None else np.maximum(health.weight_ess, 1)
        shares.append(1 / np.mean(max(health.num_particles, 1) / ess))
        faults.append(health.collapsed | health.ancestors_collapsed | health.search_failed)
    fault = "collapsed" if np.mean(faults) >= 0.5 else None
    return Trial(float(np.mean(values)), float(np.var(values, ddof=1)), float(np.mean(shares)), fault)
