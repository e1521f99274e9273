"""The methods and their parts, by the names that the command gives them."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

import smcjax as sj
from smcjax._numerics import _trees
from smcjax._numerics._warnings import BlindFilterWarning, held_warnings
from smcjax.filters._method import Method
from smcjax.filters.gaussian._kalman import warn_if_blind
from smcjax.model import _data
from smcjax.model._target import BoundModel

if TYPE_CHECKING:
    from smcjax.cli._settings import Settings

PROPOSALS: dict[str, Callable[..., Any]] = {
    "prior": sj.proposals.Prior,
    "linearised": sj.proposals.Linearised,
    "laplace": sj.proposals.Laplace,
    "mode-tracking": sj.proposals.ModeTracking,
    "edh": sj.proposals.EDH,
    "ledh": sj.proposals.LEDH,
}
KERNELS: dict[str, Callable[[], Any]] = {
    "random-walk": sj.kernels.RandomWalk,
    "block-gibbs": sj.kernels.BlockGibbs,
    "mala": sj.kernels.MALA,
    "manifold-mala": sj.kernels.ManifoldMALA,
    "hmc": sj.kernels.HMC,
    "riemannian-hmc": sj.kernels.RiemannianHMC,
    "zig-zag": sj.kernels.ZigZag,
    "bouncy-particle": sj.kernels.BouncyParticle,
}
RESAMPLERS: dict[str, Any] = {
    name: getattr(sj.resampling, name) for name in ("multinomial", "residual", "stratified", "systematic")
} | {"optimal-transport": sj.resampling.OptimalTransport()}
SAMPLERS = {
    "metropolis": sj.MarginalMetropolis,
    "langevin": sj.MarginalLangevin,
    "gibbs": sj.ParticleGibbs,
    "importance": sj.ImportanceSampler,
}
OPTIMIZERS = {"em": sj.EM, "iterated-filtering": sj.IteratedFiltering}
AUTO = "auto"


class _Family(NamedTuple):
    """`keywords` maps each option that the method takes to its constructor's name for it."""

    build: Callable[..., Method]
    num_particles: int | None
    keywords: dict[str, str]
    needs_a_mean: bool = False  # whether it learns only through the observation's mean


def _auxiliary(num_particles: int, **options: Any) -> Method:
    is_adapted = isinstance(options.get("proposal"), sj.proposals.Linearised)
    look_ahead = sj.proposals.linearised_look_ahead if is_adapted else sj.proposals.mean_look_ahead
    return sj.ParticleFilter(num_particles, look_ahead=look_ahead, **options)


def _homotopy(num_particles: int, kernel: Any = None, **options: Any) -> Method:
    move = sj.moves.DriftHomotopy(sj.kernels.HMC() if kernel is None else kernel)
    return sj.ParticleFilter(num_particles, move=move, **options)


_RESAMPLING = {"resampler": "resampler", "threshold": "threshold"}
_PARTICLE = _RESAMPLING | {"proposal": "proposal", "kernel": "move"}
METHODS = {
    "kalman": _Family(sj.Kalman, None, {}, needs_a_mean=True),
    "unscented": _Family(sj.UnscentedKalman, None, {}, needs_a_mean=True),
    "ensemble": _Family(sj.EnsembleKalman, 1000, {}, needs_a_mean=True),
    "particle": _Family(sj.ParticleFilter, 1000, _PARTICLE),
    "bootstrap": _Family(sj.ParticleFilter, 1000, _RESAMPLING),
    "auxiliary": _Family(_auxiliary, 1000, _PARTICLE),
    "rao-blackwellised": _Family(sj.RaoBlackwellised, 1000, _RESAMPLING),
    "flow": _Family(sj.FlowFilter, 1000, {"proposal": "flow"}, needs_a_mean=True),
    "homotopy": _Family(_homotopy, 1000, _RESAMPLING | {"kernel": "kernel"}),
    "block": _Family(sj.BlockParticleFilter, 1000, {"block_size": "blocks"}),
    "mcmc": _Family(sj.SequentialMCMC, 200, {"proposal": "proposal", "kernel": "kernel"}),
    "finite-state": _Family(sj.FiniteState, None, {}),
    "path-laplace": _Family(sj.PathLaplace, None, {}),
    "twisted": _Family(sj.TwistedParticleFilter, 100, {}),
}


def name_of(method: Method) -> str:
    """The command's name for the family of a method that chose itself."""
    return next(name for name, family in METHODS.items() if family.build is type(method))


def _proposal(name: str | None, sampled: int | None) -> Any:
    if sampled is not None and name not in ("laplace", "mode-tracking"):
        raise ValueError("`sampled` serves only `proposal` laplace and mode-tracking.")
    if sampled is None and name == "mode-tracking":
        raise ValueError("`proposal` mode-tracking needs `sampled`, the number of directions to draw.")
    return name and PROPOSALS[name](**{} if sampled is None else {"sampled": sampled})


def build_method(name: str, settings: "Settings") -> tuple[Method, int | None]:
    """The method, and its number of particles."""
    family = METHODS[name]
    given = {
        "proposal": _proposal(settings.proposal, settings.sampled),
        "kernel": settings.kernel and KERNELS[settings.kernel](),
        "resampler": settings.resampler and RESAMPLERS[settings.resampler],
        "threshold": settings.threshold,
        "block_size": settings.block_size,
    }
    unused = [option for option, part in given.items() if part is not None and option not in family.keywords]
    if family.num_particles is None and settings.num_particles is not None:
        unused.append("num_particles")
    warn_of_unused(name, unused)
    if family.num_particles is None:
        return family.build(), None
    count = settings.num_particles or family.num_particles
    options = {
        keyword: given[option] for option, keyword in family.keywords.items() if given[option] is not None
    }
    return family.build(count, **options), count


def warn_of_unused(name: str, options: list[str]) -> None:
    for option in options:
        warnings.warn(f"`{option}` has no effect on `method` {name}, and was left out.", stacklevel=2)


def refuse_if_blind(name: str, model: sj.Model, inputs: PyTree) -> None:
    """A Kalman filter on a volatility model runs, and reports the prior as if it were an estimate."""
    if not METHODS[name].needs_a_mean:
        return
    u = _trees.take(_data.as_inputs(inputs, None), 0)
    target = BoundModel(model, u).at(jnp.zeros((), int), None, u)
    with held_warnings() as held:
        warn_if_blind(target, f"`method` {name}")
    for message, category in held:
        if category is BlindFilterWarning:
            raise ValueError(message)
