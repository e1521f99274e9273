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
from smcjax._numerics._warnings import held_warnings
from smcjax._numerics.cpu import is_compiling
from smcjax.filters._method import Method
from smcjax.filters.choice._candidates import Candidate, candidates
from smcjax.filters.choice._pilot import NUM_RUNS, Trial, compare, try_method
from smcjax.filters.choice._structure import Structure, structure_of
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._panel import as_series
from smcjax.model._series import Series
from smcjax.proposals._prior import Prior

__all__ = ["choose_method"]

Purpose = Literal["filter", "smooth", "log_likelihood", "fit", "sample_posterior"]
Test = Callable[[Method], bool]

_PURPOSES = ("filter", "smooth", "log_likelihood", "fit", "sample_posterior")


@verb
def choose_method(
    model: Model, observations: Any, inputs: Any = None, *, purpose: Purpose = "filter"
) -> Method:
    """The method that a verb takes when it is given none. Print it for the reason.

    It is exact if the model's trace proves it linear and Gaussian, or its states few. Otherwise it is a
    particle method whose likelihood is unbiased: a pilot runs those that suit the model's structure, and
    takes the most efficient. Under `jit`, `grad` or `vmap` of the model or the data there is no pilot.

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
    return choose(model, read(model, observations, inputs), purpose).method


class Choice(NamedTuple):
    """A candidate with its number of particles, and the sentences that explain it."""

    candidate: Candidate
    sentences: tuple[str, ...]
    faulty: frozenset[str] = frozenset()  # the names of those that failed the pilot

    @property
    def method(self) -> Method:
        return self.candidate.method._explained(f"{self.candidate.label}: {' '.join(self.sentences)}")

    def adding(self, sentence: str) -> "Choice":
        return self._replace(sentences=(*self.sentences, sentence))

    def key(self, given: Array | None) -> Array | None:
        """The caller's key, or a fixed one if the method needs it."""
        return jax.random.key(0) if given is None and self.candidate.num_particles else given


def read(model: Model, observations: Any, inputs: Any) -> Series:
    """The data, with no warnings: the verb reads them again."""
    _layout.check_model(model)
    with held_warnings():
        return as_series(model, observations, inputs)


def can_run(*arguments: Any) -> bool:
    """Whether a run on these would give numbers now."""
    return is_concrete(arguments) and not is_compiling()


def is_bootstrap(method: Method) -> bool:
    return isinstance(method, ParticleFilter) and isinstance(method.proposal, Prior)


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
    if is_traced or (len(rivals) == 1 and not is_tuned):
        choice = _consistent(structure, rivals[0])
        choice = choice.adding("The call was traced, so no pilot was run.") if is_traced else choice
    else:
        ranked = compare(model, series, rivals)
        best, trial = ranked[0]
        if trial.mean == -math.inf:
            best = next((one for one in rivals if is_bootstrap(one.method)), best)
        if is_tuned:
            best = _with_enough_particles(best, trial, purpose, max_growth)
        choice = _consistent(structure, best).adding(_describe_pilot(ranked))
        choice = choice._replace(faulty=frozenset(one.name for one, own in ranked if own.fault))
    if purpose == "fit" and not structure.has_gradient and is_bootstrap(choice.candidate.method):
        return choice.adding("The model jumps with its parameters, so a fit needs IteratedFiltering().")
    return choice


def _serves(method: Method, purpose: Purpose, structure: Structure) -> bool:
    if purpose == "fit" and method.is_random and not structure.is_diffuse and not structure.has_gradient:
        return is_bootstrap(method)
    return {"filter": method.has_filter, "smooth": has_smoother(method)}.get(purpose, True)


def _consistent(structure: Structure, candidate: Candidate) -> Choice:
    reason = f"{structure.name} {candidate.why}."
    return Choice(candidate, (reason, "The likelihood is unbiased, and the estimates are consistent."))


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
