"""A posterior that chooses its method and its sampler, and tries once more if they fail."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._warnings import held_warnings, release
from smcjax.filters._results import with_method
from smcjax.filters.choice._choose import Choice, Test, can_run, choose, is_bootstrap
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood.search._scores import MAX_FORWARD
from smcjax.learning.posterior._gibbs import ParticleGibbs
from smcjax.learning.posterior._importance import ImportanceSampler
from smcjax.learning.posterior._marginal import MarginalLangevin, MarginalMetropolis
from smcjax.learning.posterior._posterior import VARIANCE_LIMIT, Posterior
from smcjax.model._model import Model
from smcjax.model._series import Series

_MAX_GROWTH = 16


def sample_by_choice(
    sample: Callable[..., Posterior],
    model: Model,
    series: Series,
    *,
    key: Array | None,
    frozen: Any,
    sampler: Any,
    state: Any,
) -> Posterior:
    """`sample(start, method, key, sampler)` makes one attempt on this series."""
    accepts = _suiting(sampler)
    key = jax.random.key(0) if key is None else key
    is_traced = not can_run(model, series, key)

    def attempt(start: Model, choice: Choice, sampler: Any) -> Posterior:
        method = choice.adding(f"The sampler is {type(sampler).__name__}().").method
        posterior = dataclasses.replace(sample(start, method, key, sampler), _sampler=type(sampler))
        return with_method(posterior, method)

    first = choose(model, series, "sample_posterior", accepts)
    if state is not None and first.method.is_random:
        raise ValueError(
            "A pilot may choose differently each time. To go on from a state, pass method=posterior.method, "
            "and the sampler that printing it names."
        )
    can_weigh = (
        not (first.method.has_filter or is_traced) and ParameterSpace(model, frozen).size <= MAX_FORWARD
    )
    used = sampler if sampler is not None else ImportanceSampler() if can_weigh else MarginalMetropolis()
    with held_warnings() as warnings:
        posterior = attempt(model, first, used)
    if state is None and is_concrete(posterior):
        tried, has_converged = first.candidate, posterior.converged
        note = f"A first run of {type(used).__name__}() with {tried.label} failed its diagnostics."
        if first.method.is_random:
            # What suited the start may not suit the posterior.
            centre = _typical_draw(posterior)
            second = choose(centre, series, "sample_posterior", accepts, _MAX_GROWTH).with_warning()
            is_stronger = (
                second.candidate.name != tried.name or second.candidate.num_particles > tried.num_particles
            )
            variance = posterior.log_likelihood_variance
            is_noisy = variance is not None and not variance <= VARIANCE_LIMIT
            needs_chains = sampler is None and can_weigh and not has_converged
            if needs_chains or (
                is_stronger and (is_noisy or not has_converged or tried.name in second.faulty)
            ):
                keeps_sampler = sampler is not None or not (needs_chains or second.method.has_filter)
                return attempt(centre, second.adding(note), used if keeps_sampler else MarginalMetropolis())
        elif sampler is None and not has_converged:
            return attempt(_typical_draw(posterior), first.adding(note), MarginalLangevin())
    release(warnings)
    return posterior


def _typical_draw(posterior: Posterior) -> Model:
    """The last draw of the chain that has reached the highest likelihood."""
    values = posterior.log_likelihood
    return posterior.model(0 if values is None else int(np.nanargmax(np.asarray(values)[:, -1])), -1)


def _suiting(sampler: Any) -> Test | None:
    if isinstance(sampler, ParticleGibbs):
        return is_bootstrap
    if isinstance(sampler, ImportanceSampler):
        return lambda method: not (method.is_random and method.has_filter)
    return None
