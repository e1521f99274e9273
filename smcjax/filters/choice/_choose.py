"""`choose_method`, and the choice that the verbs make with it."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import ModelWarning, warn
from smcjax._numerics.cpu import is_compiling
from smcjax.filters._advice import describe_other_modes
from smcjax.filters._method import Method
from smcjax.filters.choice._candidates import Candidate, candidates, with_own_check
from smcjax.filters.choice._pilot import NUM_RUNS, Trial, compare, try_method
from smcjax.filters.choice._structure import Structure, structure_of
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.model._model import Model
from smcjax.model._panel import as_series
from smcjax.model._series import Series
from smcjax.proposals._prior import is_prior

__all__ = ["choose_method"]

Purpose = Literal["filter", "smooth", "log_likelihood", "fit", "sample_posterior"]
Test = Callable[[Method], bool]

_PURPOSES = ("filter", "smooth", "log_likelihood", "fit", "sample_posterior")

_UNBIASED = "The likelihood is unbiased, and the estimates are consistent."
_NO_MODE_FOUND = "It keeps to one mode. Searches from scattered starts found no other that matters."
_NONE_PASSED = "No method passed the pilot, so the estimates may be far off."


@verb
def choose_method(
    model: Model, observations: Any, inputs: Any = None, *, purpose: Purpose = "filter"
) -> Method:
    """The method that a verb takes when it is given none. Print it for the reason.

    It is exact if the model's trace proves it linear and Gaussian, or its states few. If the trace proves the
    posterior of the path log-concave, it is the twisted filter. Otherwise a pilot runs the particle methods
    that suit the model's structure, and takes the most efficient that misses no mode. It warns if all do.

    Under `jit`, `grad` or `vmap` of the model or the data there is no pilot. A model with no proof then gets
    a filter, or if none can serve it a twisted filter that gives NaN where it finds several modes.

    Args:
        model: The state-space model.
        observations: (T, ...) arrays with NaN where missing, or an `sj.Panel`.
        inputs: (T, ...) arrays, as in `sj.filter`.
        purpose: The verb to choose for: "filter", "smooth", "log_likelihood", "fit" or "sample_posterior".
            The default's choice serves every verb, but for `sj.RaoBlackwellised`, which cannot smooth. The
            others may get a whole-path method, which cannot filter.
    """
    if purpose not in _PURPOSES:
        raise ValueError(f"purpose must be one of {', '.join(map(repr, _PURPOSES))}, but it is {purpose!r}.")
    return choose(model, as_series(model, observations, inputs), purpose).with_warning().method


class Choice(NamedTuple):
    """A candidate with its number of particles, and the sentences that explain it."""

    candidate: Candidate
    sentences: tuple[str, ...]
    faulty: frozenset[str] = frozenset()  # the names of those that failed the pilot
    doubt: str | None = None  # the warning, if even this one missed a mode there

    @property
    def method(self) -> Method:
        return self.candidate.method._explained(f"{self.candidate.label}: {' '.join(self.sentences)}")

    def adding(self, sentence: str) -> "Choice":
        return self._replace(sentences=(*self.sentences, sentence))

    def with_warning(self) -> "Choice":
        """Give the warning, if there is one and it has not been given."""
        if self.doubt is not None:
            warn(self.doubt, ModelWarning)
        return self._replace(doubt=None)

    def key(self, given: Array | None) -> Array | None:
        """The caller's key, or a fixed one if the method needs it."""
        return jax.random.key(0) if given is None and self.candidate.num_particles else given


def can_run(*arguments: Any) -> bool:
    """Whether a run on these would give numbers now."""
    return is_concrete(arguments) and not is_compiling()


def is_bootstrap(method: Method) -> bool:
    return isinstance(method, ParticleFilter) and is_prior(method.proposal)


def has_smoother(method: Method) -> bool:
    return type(method).smooth is not Method.smooth


def continues(model: Model, state: Any) -> Test:
    """Whether a method can go on from this state, or from a panel's list of them."""
    first = state[0] if isinstance(state, list | tuple) and state else state
    return lambda method: _trees.same_shapes(first, eqx.filter_eval_shape(method.init, model))


def choose(
    model: Model, series: Series, purpose: Purpose, accepts: Test | None = None, max_growth: int = 4
) -> Choice:
    """Among the methods that the verb and `accepts` take. A fit's particles may grow by `max_growth`."""
    structure, rivals = structure_of(model, series), []
    for candidate in candidates(structure):
        if not _serves(candidate.method, purpose, structure) or (accepts and not accepts(candidate.method)):
            continue
        if candidate.num_particles:
            rivals.append(candidate)
        elif candidate.is_proved or (
            can_run(model, series) and not try_method(model, series, candidate.method).fault
        ):
            return Choice(candidate, (f"{structure.name} {candidate.why}.",))
    if not rivals:
        raise TypeError(_describe_lack(structure, purpose))
    is_tuned, is_traced = purpose in ("fit", "sample_posterior"), not can_run(model, series)
    first = rivals[0]
    if is_traced:
        choice = _without_pilot(structure, first)
    elif not is_tuned and first.is_proved and (first.leads or len(rivals) == 1):
        choice = Choice(first, (f"{structure.name} {first.why}.", _UNBIASED))
    else:
        ranked = compare(model, series, rivals)
        best, trial = ranked[0]
        if trial.mean == -math.inf:
            best = next((one for one in rivals if is_bootstrap(one.method)), best)
        if is_tuned:
            best = _with_enough_particles(best, trial, purpose, max_growth)
        verdict = _NONE_PASSED if trial.fault else _UNBIASED if best.is_proved else _NO_MODE_FOUND
        choice = Choice(
            best,
            (f"{structure.name} {best.why}.", verdict, _describe_pilot(ranked)),
            frozenset(one.name for one, own in ranked if own.fault),
            _describe_missed_modes(model, *ranked[0]) if trial.misses_modes else None,
        )
        # A fit or a posterior moves away from these parameters, and is judged where it ends.
        choice = choice if is_tuned else choice.with_warning()
    if purpose == "fit" and not structure.has_gradient and is_bootstrap(choice.candidate.method):
        return choice.adding("The model jumps with its parameters, so a fit needs IteratedFiltering().")
    return choice


def _serves(method: Method, purpose: Purpose, structure: Structure) -> bool:
    if purpose == "fit" and method.is_random and not structure.is_diffuse and not structure.has_gradient:
        return is_bootstrap(method)
    return {"filter": method.has_filter, "smooth": has_smoother(method)}.get(purpose, True)


def _without_pilot(structure: Structure, candidate: Candidate) -> Choice:
    reason = f"{structure.name} {candidate.why}."
    if candidate.leads:
        return Choice(candidate, (reason, _UNBIASED))
    if candidate.is_proved:
        return Choice(
            candidate, (reason, "The call was traced, so no pilot checked that its particles suffice.")
        )
    check = "The call was traced, so it gives NaN if searches from scattered starts find another mode."
    return Choice(with_own_check(candidate), (reason, check))


def _describe_missed_modes(model: Model, candidate: Candidate, trial: Trial) -> str:
    if not candidate.method.has_filter:
        return describe_other_modes(trial.health, model, candidate.method)
    return (
        f"The posterior of the path of {type(model).__name__} has several modes, and in a pilot "
        f"{candidate.label} lost one or weighed them differently from run to run. So the log-likelihood may "
        "be too low, and the states too certain. Pass method=sj.ParticleFilter(n) with many more particles, "
        "and compare the runs of several keys."
    )


def _with_enough_particles(
    candidate: Candidate, trial: Trial, purpose: Purpose, max_growth: int
) -> Candidate:
    """For a log-likelihood of variance 1, or 0.3 for importance sampling. Powers of 2 share compilations."""
    wanted = 1.0 if candidate.method.has_filter else 0.3
    # A fit needs a precise score too, so only a posterior takes fewer than the default.
    least = 1 / 8 if purpose == "sample_posterior" else 1
    growth = max_growth if trial.fault else min(max(trial.variance / wanted, least), max_growth)
    return candidate._replace(
        num_particles=int(candidate.num_particles * 2.0 ** math.ceil(math.log2(growth)))
    )


def _describe_pilot(ranked: list[tuple[Candidate, Trial]]) -> str:
    outcomes = (
        f"{candidate.label} {trial.fault or f'had a log-likelihood of variance {trial.variance:.2g}'}"
        for candidate, trial in ranked
    )
    return f"In a pilot of {NUM_RUNS} runs, {'; '.join(outcomes)}."


def _describe_lack(structure: Structure, purpose: Purpose) -> str:
    if not structure.is_diffuse:
        return (
            f"No method that sj.{purpose} would choose for {structure.name} suits the other arguments. Name "
            "one with method=; to go on from a state, pass the method that made it."
        )
    others = (
        " sj.smooth, sj.log_likelihood, sj.fit and sj.sample_posterior take it as it is, with their default "
        "options."
    )
    return (
        f"Here {structure.name} needs a particle filter, which cannot draw from the sj.Diffuse in its "
        "initial law. Give it a proper one, such as sj.Normal; a ready-made model takes diffuse=False."
        + (others if any(candidates(structure)) else "")
    )
