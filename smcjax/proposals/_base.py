"""What a proposal offers to the methods."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._contracts import check_arrays, check_kind, floats
from smcjax._numerics._linalg import matmul
from smcjax.distributions._base import Distribution
from smcjax.distributions._deterministic import cancel_deterministic
from smcjax.distributions._foreign import as_distribution
from smcjax.model._target import Target

# The (N,) log ratios of any children: from their parents, themselves, and their (N, k) noise or None.
LogRatios = Callable[[PyTree, PyTree, Array | None], Array]


class Proposed(NamedTuple):
    """What `Proposal.propose` returns: one child of each parent.

    Attributes:
        particles: (N, ...) children.
        log_ratios: (N,) values of log prior(child | parent) - log proposal(child | parent, y).
        diagnostics: Arrays by name, with the same names and shapes at every step.
        noise: (N, k) if each child is its prior's `from_noise` of a row; otherwise None.
    """

    particles: PyTree
    log_ratios: Array
    diagnostics: dict[str, Array] = {}  # noqa: RUF012  # never changed in place
    noise: Array | None = None


class Proposal(eqx.Module):
    """An importance distribution for new particles: `sj.ParticleFilter(n, proposal=...)`.

    A subclass writes `distribution`, for one parent. To share work among the parents, or to draw with no
    density of the prior, it writes `propose` instead. Either serves the first step too: `target.is_first`
    is then True, `target.prior` is the initial law, and the parent is a placeholder.
    """

    _may_close_over_parameters: ClassVar[bool] = True  # False if all that it could learn is in its fields

    @property
    def has_likelihood(self) -> bool:
        """False if the log ratios are only approximate, so that the weights estimate no likelihood."""
        return True

    def distribution(self, target: Target, parent: PyTree) -> Any:
        """The law of the child of one parent. At a step with nothing observed, the prior takes its place.

        Args:
            target: The step. `target.y` has NaN at any missing entries.
            parent: One state.
        """
        raise TypeError(
            f"{type(self).__name__} gives no density for the child of one parent, which is needed here. "
            "Write its `distribution`, or use sj.proposals.Linearised() or sj.proposals.Laplace()."
        )

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        """Draw a child of each parent.

        Args:
            target: The step.
            key: A key for this call alone.
            parents: (N, ...) states.
            log_weights: (N,) log weights of the parents, which may not be normalised.
        """

        def one(parent: PyTree, index: Array) -> Proposed:
            prior, guide = self._prior_and_guide(target, parent)
            child = _trees.cast_like(guide.sample_at(key, index), target.layout)
            return Proposed(child, prior.log_prob(child) - guide.log_prob(child))

        def guided() -> Proposed:
            return jax.vmap(one)(parents, jnp.arange(len(log_weights)))

        return lax.cond(target.is_observed, guided, lambda: Proposed(*target.sample_prior(key, parents)))

    def log_ratio(self, target: Target, parent: PyTree, child: PyTree) -> Array:
        """The log ratio that `propose` would give to this child.

        Particle Gibbs needs it for its held path, and `sj.SequentialMCMC` for its joint draws.

        Args:
            target: The step.
            parent: One state.
            child: One state.
        """
        prior, guide = self._prior_and_guide(target, parent)
        return jnp.where(target.is_observed, prior.log_prob(child) - guide.log_prob(child), 0.0)

    def _is_prior_at(self, target: Target) -> bool:
        """Whether it draws from the prior itself at this step."""
        return False

    def _fixed_by(self, target: Target, parents: PyTree, log_weights: Array) -> "Proposal":
        """This proposal, with all that it takes from the whole cloud taken from this one."""
        return self

    def _density(self, target: Target, *, knows_noise: bool) -> LogRatios | None:
        """The ratios at children that it did not draw, or None if what is known of them is not enough."""
        parent = _trees.zeros(target.layout)
        if not target.prior(parent)._space.is_flat and self._guide(target, parent)._space.is_flat:
            return None  # an angle does not say on which turn it was drawn
        return _by_state(self, target)

    def _prior_and_guide(self, target: Target, parent: PyTree) -> tuple[Distribution, Distribution]:
        """The two laws whose ratio is a child's weight."""
        return cancel_deterministic(target.prior(parent), self._guide(target, parent))

    def _guide(self, target: Target, parent: PyTree) -> Distribution:
        guide = as_distribution(self.distribution(target, parent), "The proposal")
        if _trees.describe(guide.layout) != _trees.describe(target.layout):
            raise ValueError(
                f"The proposal gives shape {_trees.describe(guide.layout)}, but the state has shape "
                f"{_trees.describe(target.layout)}. Make them the same."
            )
        if _trees.is_real(guide.layout) and not _trees.is_real(target.layout):
            raise TypeError(
                "The proposal gives floats for a state of integers, which would be truncated. Use a discrete "
                "law."
            )
        return guide


def propose(proposal: Proposal, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
    """`proposal.propose`, with its result checked."""
    proposed, source = (
        proposal.propose(target, key, parents, log_weights),
        f"{type(proposal).__name__}.propose",
    )
    check_kind(source, proposed, Proposed, "sj.proposals.Proposed")
    check_arrays(source, "particles", proposed.particles, target.layout, log_weights.shape)
    check_arrays(source, "log_ratios", proposed.log_ratios, floats(len(log_weights)))
    return proposed


def has_density(proposal: Proposal) -> bool:
    """Whether its ratios are exact, and were written for its draws rather than inherited from others."""
    return proposal.has_likelihood and _latest(proposal, "_density", "log_ratio", "propose") != "propose"


def is_learnable(proposal: Proposal) -> bool:
    """Whether it may have parameters of its own."""
    return proposal._may_close_over_parameters or any(map(eqx.is_inexact_array, jax.tree.leaves(proposal)))


def draws_from_distribution(proposal: Proposal) -> bool:
    """Whether its children are draws of `distribution`, rather than of a `propose` of its own."""
    return _latest(proposal, "distribution", "propose") == "distribution"


def density_of(proposal: Proposal, target: Target, *, knows_noise: bool) -> LogRatios | None:
    """The log ratios at any children, for a proposal that `has_density`."""
    if _latest(proposal, "_density", "log_ratio") == "log_ratio":
        return _by_state(proposal, target)
    return proposal._density(target, knows_noise=knows_noise)


def _latest(proposal: Proposal, *names: str) -> str:
    """The method that the most derived class defines; the first, if that defines several."""
    return next(name for kind in type(proposal).__mro__ for name in names if name in vars(kind))


def _by_state(proposal: Proposal, target: Target) -> LogRatios:
    return jax.vmap(lambda parent, child, _: proposal.log_ratio(target, parent, child))


def determines_noise(prior: Distribution) -> bool:
    """Whether `noise_of` serves this prior."""
    return prior.is_gaussian and prior._space.is_flat


def noise_of(prior: Distribution, child: PyTree) -> Array:
    """The least noise from which a prior that is driven by Gaussian noise makes this child."""
    if not determines_noise(prior):
        raise TypeError(
            f"This proposal works on the noise of {type(prior).__name__}, which a state does not determine, "
            "so it has no density there. Use the default proposal, or a function (model, x, y, u)."
        )
    units = jnp.abs(prior.factor).max(axis=1)
    units = jnp.where(units > 0, units, 1.0)
    offset = _trees.flatten(child) - _trees.flatten(prior.mean)
    return matmul(jnp.linalg.pinv(prior.factor / units[:, None]), offset / units)
