"""A few runs of each candidate on the data, and which of them does best."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from smcjax._numerics._snapshot import Snapshot
from smcjax.filters._advice import require_determined
from smcjax.filters._filter import run
from smcjax.filters._health import MINOR_MODE, Health
from smcjax.filters._method import Method
from smcjax.filters.choice._candidates import Candidate, with_best_mode
from smcjax.filters.whole_path._laplace import MODE_STATES
from smcjax.filters.whole_path._other_modes import CLEARLY_BETTER
from smcjax.model._model import Model
from smcjax.model._series import Series

NUM_RUNS = 8
# The pilot has keys of its own, so the estimate that follows it stays unbiased.
_SEED = 0x70696C6F
_LOW_SHARE = 0.1
# In a filter's standard deviations: how far from its mean a mode is lost, and how far its runs may differ.
_LOST_DISTANCE = 5.0
_MAX_SCATTER = 0.3


class Trial(NamedTuple):
    """The log-likelihoods of one method's runs."""

    mean: float = -math.inf
    variance: float = math.inf
    share: float = 0.0  # the harmonic mean of the ESS, over the number of particles
    fault: str | None = None
    health: Health | None = None  # of the last run
    mode_states: Any = None  # of a whole-path method that leaves out a mode
    moments: Any = None  # of a filter: each run's mean and variance
    misses_modes: bool = False

    @property
    def is_good(self) -> bool:
        return self.fault is None and self.share >= _LOW_SHARE


def compare(model: Model, series: Series, rivals: Sequence[Candidate]) -> list[tuple[Candidate, Trial]]:
    """Those that were tried, best first: by variance times cost, or if all have faults by likelihood."""
    trials: dict[Candidate, Trial] = {}
    for candidate in sorted(rivals, key=lambda one: one.is_reserve):
        if any(trial.is_good and (candidate.is_reserve or own.leads) for own, trial in trials.items()):
            break
        trials[candidate] = try_method(model, series, candidate.method)
        if _may_have_better_mode(trials[candidate].health):
            thorough = with_best_mode(candidate)
            trials[thorough] = try_method(model, series, thorough.method)
        # The last whole-path run knows the most.
        surveys = [trial for own, trial in trials.items() if not own.method.has_filter][-1:]
        for own, trial in trials.items():
            if trial.fault is None and any(_loses_modes(trial, survey) for survey in surveys):
                trials[own] = trial._replace(fault="did not hold all the modes", misses_modes=True)
            elif trial.fault is None and any(_falls_short(trial, other) for other in trials.values()):
                trials[own] = trial._replace(fault="missed part of the likelihood")

    def rank(pair: tuple[Candidate, Trial]) -> tuple[bool, float]:
        candidate, trial = pair
        return (True, -trial.mean) if trial.fault else (False, trial.variance * candidate.cost)

    return sorted(trials.items(), key=rank)


def _may_have_better_mode(health: Health | None) -> bool:
    if health is None or health.other_modes is None:
        return False
    return bool(health.search_failed or health.other_modes.max() > CLEARLY_BETTER)


def _loses_modes(trial: Trial, survey: Trial) -> bool:
    """Whether a filter's runs lie far from the modes that a whole-path run found, or weigh them unalike.

    The likelihood cannot show that: one of two equal modes takes only log 2 from it.
    """
    if survey.mode_states is None or survey.health is None or trial.moments is None:
        return False
    rows = np.asarray(survey.health.other_modes) > MINOR_MODE

    def flat(tree: Any) -> np.ndarray:
        return np.column_stack([np.reshape(leaf, (len(rows), -1)) for leaf in jax.tree.leaves(tree)])[rows]

    means, variances = (np.stack([flat(moments[at]) for moments in trial.moments]) for at in (0, 1))
    modes = np.asarray(survey.mode_states)[rows]
    # An entry in which the modes agree, such as a constant, says nothing.
    differs = ~np.isclose(modes[:, 0], modes[:, 1], rtol=1e-3, atol=0)
    is_lost = (modes[None] - means[:, :, None]) ** 2 > _LOST_DISTANCE**2 * variances[:, :, None]
    is_scattered = means.var(axis=0) > _MAX_SCATTER**2 * variances.mean(axis=0)
    return bool((differs & (is_lost.any(axis=(0, 2)) | is_scattered)).any())


def _falls_short(trial: Trial, other: Trial) -> bool:
    """Both are unbiased, so one that is lower than its variance explains has missed a mode."""
    error = math.sqrt((trial.variance + other.variance) / NUM_RUNS)
    return trial.mean + trial.variance / 2 + 3 * error + 0.05 < other.mean


def try_method(model: Model, series: Series, method: Method) -> Trial:
    return _try_method(Snapshot((model, series, method)), jax.numpy.result_type(float))


@functools.lru_cache(maxsize=16)
def _try_method(job: Snapshot, precision: object) -> Trial:
    model, series, method = job.tree
    values, shares, faults, moments = [], [], [], []
    for index in range(NUM_RUNS if method.is_random else 1):
        try:
            key = jax.random.key(_SEED + index) if method.is_random else None
            result = run(model, method, None, series, key, False)
        except (TypeError, ValueError, NotImplementedError, MemoryError):
            # If the fault is the model's, every candidate has it, and the verb then raises it.
            return Trial(fault="could not run")
        increments, health = jax.device_get((result.log_likelihood_increments, result.health))
        require_determined(health, model)
        values.append(np.sum(increments, dtype=float))
        if not np.isfinite(values[-1]):
            return Trial(fault="gave no finite likelihood", health=health)
        if not method.is_random:
            return Trial(float(values[0]), 0.0, 1.0)
        ess = np.ones(1) if health.weight_ess is None else np.maximum(health.weight_ess, 1)
        shares.append(1 / np.mean(max(health.num_particles, 1) / ess))
        faults.append(health.collapsed | health.ancestors_collapsed | health.search_failed)
        moments.append((result.mean, result.variance))
    fault = "collapsed" if np.mean(faults) >= 0.5 else None
    trial = Trial(
        float(np.mean(values)), float(np.var(values, ddof=1)), float(np.mean(shares)), fault, health
    )
    if health.has_other_modes:
        states = result.diagnostics[MODE_STATES]
        return trial._replace(fault="left out a mode", mode_states=states, misses_modes=True)
    return trial._replace(moments=moments) if method.has_filter else trial
