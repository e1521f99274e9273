"""A fit that chooses its method and its optimiser, and tries once more if they fail."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._warnings import held_warnings, release
from smcjax.filters._method import Method
from smcjax.filters.choice._choose import Choice, Test, choose, has_smoother, is_bootstrap
from smcjax.filters.choice._structure import Structure, structure_of
from smcjax.learning.likelihood.iterated_filtering._if2 import IteratedFiltering
from smcjax.learning.likelihood.search._ascent import Status
from smcjax.learning.likelihood.search._em import EM
from smcjax.model._model import Model
from smcjax.model._series import Series

_MAX_GROWTH = 16


def fit_by_choice(
    fit: Callable[..., Any], model: Model, series: Series, key: Array | None, optimizer: Any
) -> Any:
    """`fit(start, method, key, optimizer)` makes one attempt on this series."""
    structure, accepts = structure_of(model, series), _suiting(optimizer)

    def attempt(start: Model, choice: Choice, optimizer: Any) -> Any:
        return fit(start, choice.method, choice.key(key), _optimiser(structure, choice, optimizer))

    first = choose(model, series, "fit", accepts)
    if not first.method.is_random:
        return attempt(model, first, optimizer)
    with held_warnings() as warnings:
        result = attempt(model, first, optimizer)
    if not is_concrete(result):
        release(warnings)
        return result

    status, tried = Status(int(result._status)), first.candidate
    can_iterate = optimizer is None and structure.has_gradient and not structure.is_diffuse
    if status in (Status.NOT_FINITE, Status.STALLED) and can_iterate:
        second = choose(result.model, series, "fit", is_bootstrap, _MAX_GROWTH)
        note = f"A fit by the gradient of {tried.label} failed, so IteratedFiltering() went on from its end."
        return attempt(result.model, second.adding(note), IteratedFiltering())

    if status == Status.POOR_APPROXIMATION:
        if structure.is_diffuse:
            release(warnings)
            return result
        accepts = is_bootstrap

    # What suited the start may not suit the estimate.
    second = choose(result.model, series, "fit", accepts, _MAX_GROWTH).with_warning()
    if status == Status.TOO_NOISY and second.candidate.name == tried.name:
        count = max(second.candidate.num_particles, 4 * tried.num_particles)
        second = second._replace(candidate=second.candidate._replace(num_particles=count))
    has_failed = not (result.converged and np.isfinite(result.log_likelihood))
    is_stronger = second.candidate.name != tried.name or second.candidate.num_particles > tried.num_particles
    if is_stronger and (has_failed or tried.name in second.faulty):
        note = f"A first fit with {tried.label} could not be trusted, so this one went on from its end."
        return attempt(result.model, second.adding(note), optimizer)
    release(warnings)
    return result


def choose_for_fit(
    model: Model, series: Series, key: Array | None, optimizer: Any
) -> tuple[Method, Array | None, Any]:
    """The method, the key and the optimiser with which a fit would begin."""
    choice = choose(model, series, "fit", _suiting(optimizer)).with_warning()
    return choice.method, choice.key(key), _optimiser(structure_of(model, series), choice, optimizer)


def _optimiser(structure: Structure, choice: Choice, given: Any) -> Any:
    is_needed = given is None and is_bootstrap(choice.method) and not structure.has_gradient
    return IteratedFiltering() if is_needed else given


def _suiting(optimizer: Any) -> Test | None:
    if isinstance(optimizer, IteratedFiltering):
        return is_bootstrap
    if isinstance(optimizer, EM):
        return lambda method: method.has_filter and has_smoother(method)
    return None
