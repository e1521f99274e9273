"""The methods that are exact or consistent on a model, best first."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from smcjax.filters._advice import HIGH_DIMENSION
from smcjax.filters._method import Method
from smcjax.filters.choice._structure import Structure
from smcjax.filters.finite._filter import FiniteState
from smcjax.filters.gaussian._kalman import Kalman
from smcjax.filters.mcmc._filter import SequentialMCMC
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.rao_blackwellised._filter import RaoBlackwellised
from smcjax.filters.whole_path._twisted import TwistedParticleFilter
from smcjax.proposals import Laplace, Linearised

_MAX_VALUES = 1024  # a step of the forward algorithm costs their square
_MAX_PATH_DIMENSION = 256  # a whole-path method keeps several matrices for each step


class Candidate(NamedTuple):
    """A family of methods, and why it suits the model."""

    name: str  # the call that makes one, with {} for the number of particles
    make: Callable[[int], Method]
    why: str
    num_particles: int = 0  # none if it is exact
    cost: float = 1.0  # of a run with the default number, roughly, in runs of the bootstrap filter
    is_reserve: bool = False  # slow to compile or to run, so tried only if the others do badly
    is_proved: bool = True  # if not, only a run tells whether it serves

    @property
    def leads(self) -> bool:
        """Whether it is a whole-path method on a log-concave posterior, which needs no rival."""
        return self.is_proved and not self.method.has_filter

    @property
    def method(self) -> Method:
        return _build(self.make, self.num_particles)

    @property
    def label(self) -> str:
        return self.name.format(self.num_particles)


_BOOTSTRAP = Candidate("ParticleFilter({})", ParticleFilter, "needs only to be simulated for this", 1000)


@functools.lru_cache(maxsize=64)
def _build(make: Callable[[int], Method], count: int) -> Method:
    # A result can keep its method only if that holds no traced array.
    with jax.ensure_compile_time_eval():
        return make(count)


def candidates(structure: Structure) -> Iterator[Candidate]:
    """Lazily, so that a model with an exact method is traced no further."""
    yield from _listed(_exact, structure)
    yield from _listed(_consistent, structure)


@functools.lru_cache(maxsize=128)
def _listed(find: Callable[[Structure], Iterator[Candidate]], structure: Structure) -> tuple[Candidate, ...]:
    return tuple(find(structure))


def _exact(structure: Structure) -> Iterator[Candidate]:
    if structure.is_linear_gaussian:
        yield Candidate("Kalman()", lambda _: Kalman(), "is linear and Gaussian, so this is exact")
    values = structure.finite_values
    if values is not None and math.prod(values.sizes) <= _MAX_VALUES:
        sizes = None if values.is_initial else values.sizes
        yield Candidate(
            f"FiniteState(num_values={sizes})" if sizes else "FiniteState()",
            lambda _: FiniteState(num_values=sizes),
            f"has {math.prod(values.sizes)} states, so this is exact",
            is_proved=values.is_proved,
        )


def with_best_mode(twisted: Candidate) -> Candidate:
    """For a path whose first search does not reach the best mode. A run costs several searches."""
    return twisted._replace(name="TwistedParticleFilter({}, best_mode=True)", make=_on_best_mode, cost=4.0)


def with_own_check(twisted: Candidate) -> Candidate:
    """For a traced call, which no pilot can check and which cannot warn."""
    return with_best_mode(twisted)._replace(make=_on_only_mode)


def _on_best_mode(count: int) -> TwistedParticleFilter:
    return TwistedParticleFilter(count, best_mode=True)


def _on_only_mode(count: int) -> TwistedParticleFilter:
    return _on_best_mode(count)._strict()


def _consistent(structure: Structure) -> Iterator[Candidate]:
    if structure.has_groups:
        yield from [] if structure.is_diffuse else [_BOOTSTRAP]
        return
    has_path = structure.is_smooth and structure.size <= _MAX_PATH_DIMENSION
    has_one_mode = has_path and structure.is_log_concave
    premise = "has a log-concave posterior" if has_one_mode else "is smooth"
    twisted = Candidate(
        "TwistedParticleFilter({})",
        TwistedParticleFilter,
        f"{premise}, so the Laplace approximation of the whole path can steer the particles",
        num_particles=100,
        is_proved=has_one_mode,
    )
    if structure.is_diffuse:
        yield from [twisted] * has_path
        return
    is_large = structure.size >= HIGH_DIMENSION
    # A traced call takes the first. Without a proof that is a filter, unless its weights would collapse.
    path_leads = has_one_mode or (has_path and is_large)
    yield from [twisted] * path_leads
    if linear := structure.linear_parts:
        yield Candidate(
            f"RaoBlackwellised({{}}, linear={linear})",
            lambda count: RaoBlackwellised(count, linear=linear),
            f"is linear and Gaussian in {', '.join(linear)}, given the rest of its state",
            num_particles=200,
            cost=2.0,
            is_reserve=path_leads,
        )
    if structure.is_smooth and is_large:
        yield Candidate(
            "SequentialMCMC({})",
            lambda count: SequentialMCMC(count),  # its arrays have this structure's precision
            f"is smooth, and its state of {structure.size} entries is too large for weights alone",
            num_particles=200,
            cost=30.0,
            is_reserve=True,
        )
    yield _BOOTSTRAP
    yield from [twisted] * (has_path and not path_leads)
    if structure.is_smooth and not is_large:
        proposal = Linearised if structure.has_gaussian_noise else Laplace
        yield Candidate(
            f"ParticleFilter({{}}, proposal={proposal.__name__}())",
            lambda count: ParticleFilter(count, proposal=proposal()),
            "is smooth, so each observation can guide the particles",
            num_particles=500,
            cost=3.0 if proposal is Linearised else 10.0,
            is_reserve=True,
        )
