"""Sequential MCMC (Septier and Peters, Langevin and Hamiltonian based Sequential MCMC, sections III-IV)."""

from collections.abc import Callable
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax._numerics import _sharding, _trees
from smcjax._numerics._checks import check_count
from smcjax.distributions._base import Distribution
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.particle._selection import LookAhead, auxiliary_log_weights
from smcjax.filters.particle._smoother import ParticleMethod
from smcjax.gradients._base import Estimator
from smcjax.gradients._path import Naive
from smcjax.gradients._variational import Variational
from smcjax.kernels._base import Kernel, as_kernel
from smcjax.kernels._hmc import HMC
from smcjax.model._model import Model
from smcjax.model._target import Result, Target
from smcjax.moves._chains import Chains
from smcjax.moves._resample_move import prefers_noise
from smcjax.proposals._base import Proposal
from smcjax.proposals._custom import ProposalFunction
from smcjax.proposals._flow import Flow
from smcjax.proposals._prior import Prior

__all__ = ["SequentialMCMC"]

_NUM_WARMUP = 6


class SequentialMCMC(ParticleMethod):
    """Sequential MCMC (SMCMC; Septier and Peters, sections III-IV), a filter for high dimensions.

    Its samples come from Markov chains over an ancestor and a state, which start at each step from
    `num_samples` weighted pairs. A chain makes its warm-up sweeps, then one more for each sample that it
    gives. A sweep is a joint draw (after the warm-up), a change of ancestor, and a transition of `kernel`.
    Septier and Peters' sampler is `num_chains=1, ancestor_move="alone", joint_draws=False`. That of Han and
    Nakamura (Algorithms 4 and 5) keeps the joint draws, and takes a flow as `proposal`.

    The estimate of the likelihood is unbiased; it is precise while `diagnostics["start_ess"]` is large. The
    other diagnostics are `acceptance`, `ancestor_acceptance`, `joint_acceptance`, `divergences`, `step_size`,
    `num_ancestors`, and `chain_ess` for each entry of the flat state, whose mean is `ess`.

    Args:
        num_samples: How many samples each step keeps, over all the chains.
        kernel: One of `sj.kernels`; by default HMC.
        proposal: Draws the pairs: one of `sj.proposals`, or a function as in `sj.ParticleFilter`. The default
            is a Gaussian for each ancestor, which is optimal on a linear Gaussian model.
        look_ahead: Steers the ancestors of `proposal`, as in `sj.ParticleFilter`. The default proposal looks
            ahead by itself, and takes none.
        num_chains: At most `num_samples`; by default one for each sample.
        num_warmup: The sweeps that each chain discards at each step. By default a tenth of the samples that
            it gives, and at least 6.
        joint_draws: Whether sweeps propose a new ancestor and state together, from `proposal`. That needs
            its density at the chain's own state. One that has none, such as `ModeTracking` or a subclass
            with `propose` but no `log_ratio`, only starts the chains, and `joint_acceptance` is 0.
        ancestor_move: With "joint" the state follows a change of ancestor. With "alone" it stays.
        coordinates: What the kernel moves, as in `sj.moves.ResampleMove`: with "auto", the transition's noise
            where it can; with "state", the state.
        gradient: The score estimator, as in `sj.ParticleFilter`, but not `Naive` or `Variational`.
        mesh: Devices that share the chains and the samples equally.
    """

    num_samples: int = eqx.field(static=True)
    _filter: ParticleFilter

    has_genealogy: ClassVar[bool] = True
    _branches: ClassVar[bool] = False  # see `_seamless`

    def __init__(
        self,
        num_samples: int,
        *,
        kernel: Kernel | None = None,
        proposal: Proposal | ProposalFunction | None = None,
        look_ahead: LookAhead | None = None,
        num_chains: int | None = None,
        num_warmup: int | None = None,
        joint_draws: bool = True,
        ancestor_move: Literal["joint", "alone"] = "joint",
        coordinates: Literal["auto", "state"] = "auto",
        gradient: Estimator | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        self.num_samples = check_count("num_samples", num_samples)
        kernel = HMC() if kernel is None else as_kernel(kernel)
        num_chains = check_count("num_chains", num_samples if num_chains is None else num_chains)
        if num_chains > num_samples:
            raise ValueError(f"num_chains is {num_chains}, but it can be at most num_samples, {num_samples}.")
        _sharding.as_mesh(mesh, "num_samples", num_samples)
        _sharding.as_mesh(mesh, "num_chains", num_chains)
        if num_warmup is None:
            num_warmup = max(_NUM_WARMUP, num_samples // num_chains // 10)
        if ancestor_move not in ("joint", "alone"):
            raise ValueError(f'ancestor_move must be "joint" or "alone", but it is {ancestor_move!r}.')
        if look_ahead is not None and proposal is None:
            raise ValueError("The default proposal looks ahead by itself. Add proposal=sj.proposals.Prior().")
        if isinstance(gradient, Naive | Variational):
            raise ValueError(
                f"sj.gradients.{type(gradient).__name__} differentiates the sampling code, which is "
                "meaningless for a chain. Keep the default gradient, or train a proposal with "
                "sj.ParticleFilter."
            )
        chains = Chains(
            kernel=kernel,
            auxiliary_log_weights=None,
            num_chains=num_chains,
            num_warmup=check_count("num_warmup", num_warmup, minimum=0),
            uses_proposal=proposal is not None,
            joint_draws=bool(joint_draws),
            shifts_child=ancestor_move == "joint",
            prefer_noise=prefers_noise(coordinates, kernel) and ancestor_move == "joint",
        )
        # The chains choose the ancestors. The particle filter gives the sample its weights and derivatives.
        self._filter = ParticleFilter(
            num_samples,
            proposal=proposal,
            look_ahead=look_ahead,
            threshold=0,
            move=chains,
            gradient=gradient,
            mesh=mesh,
        )

    @property
    def has_likelihood(self) -> bool:
        return self._filter.has_likelihood

    @property
    def num_devices(self) -> int:
        return self._filter.num_devices

    @property
    def _mesh(self) -> Mesh | None:
        return self._filter.mesh

    def _preferring(self, gradient: Estimator) -> Self:
        return eqx.tree_at(lambda method: method._filter, self, self._filter._preferring(gradient))

    def start(self, model: Model, layout: PyTree) -> ParticleState:
        return self._filter.start(model, layout)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        look_ahead = self._filter.look_ahead
        auxiliary = None if look_ahead is None else auxiliary_log_weights(look_ahead, target, state.particles)
        inner = eqx.tree_at(
            lambda inner: inner.move.auxiliary_log_weights,
            self._filter,
            auxiliary,
            is_leaf=lambda node: node is None,
        )
        state, estimate = inner.update(
            _seamless(target) if isinstance(inner.proposal, Prior | Flow) else target, state, key
        )
        diagnostics = {name: value for name, value in estimate.diagnostics.items() if name != "resampled"}
        ess = jnp.where(estimate.ess == 0, 0.0, diagnostics["chain_ess"].mean())
        return state, estimate._replace(ess=ess, diagnostics=diagnostics)


class _Seamless(Target):
    """A target whose first step needs no code of its own, which halves the time to compile."""

    initial: Distribution = eqx.field(kw_only=True)

    def branch(self, function: Callable[[Target], Result]) -> Result:
        return function(self)

    def prior(self, parent: PyTree) -> Distribution:
        return lax.cond(self.index == 0, lambda: self.initial, lambda: Target.prior(self, parent))


def _seamless(target: Target) -> Target:
    """The target without its branch, if the initial law and the transition have one form."""
    first, later = target.bound.call("initial"), target.prior(_trees.zeros(target.layout))
    forms = [jax.tree.flatten(eqx.filter_eval_shape(lambda law=law: law)) for law in (first, later)]
    if forms[0] != forms[1] or not all(isinstance(leaf, Array) for leaf in jax.tree.leaves(later)):
        return target
    return _Seamless(target.bound, target.index, target.y, target.u, initial=first)
