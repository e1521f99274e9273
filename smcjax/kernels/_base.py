"""What every Markov kernel offers, and how many chains of one run side by side."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count
from smcjax._numerics._contracts import check_arrays, check_kind, floats
from smcjax._numerics._settings import verb
from smcjax._numerics.cpu import filter_jit
from smcjax.distributions._base import positive
from smcjax.kernels._density import Density, DensityAt
from smcjax.kernels._metrics import Metric, Preconditioner, as_metric

# A loss of log probability that no accurate integrator or well-scaled proposal gives.
_DIVERGENCE = 1000.0
# The tuner trusts its aim as much as this many transitions, which steadies it on a single chain.
_PRIOR_TRANSITIONS = 5


class Chain(NamedTuple):
    """Where one chain stands. Many chains are the same with a leading axis.

    Attributes:
        position: (k,) coordinates.
        log_density: At the position.
        gradient: (k,) gradient of the log density; None for a kernel that uses none.
        velocity: What a kernel keeps between transitions. Its law must not depend on the target.
    """

    position: Array
    log_density: Array
    gradient: Array | None
    velocity: PyTree = None


class TransitionInfo(NamedTuple):
    """How one transition went.

    Attributes:
        acceptance: The probability of acceptance, on which the step size is tuned.
        divergent: Whether the proposal was not finite, or lost more than 1000 in log probability.
    """

    acceptance: Array
    divergent: Array


class Samples(NamedTuple):
    """The end of a run of chains.

    Attributes:
        positions: (num_chains, k) last positions.
        acceptance: The mean probability of acceptance, after the warm-up.
        divergences: The number of divergent transitions, after the warm-up.
        step_size: The step size used after the warm-up.
    """

    positions: Array
    acceptance: Array
    divergences: Array
    step_size: Array


class Kernel(eqx.Module):
    """A Markov kernel that leaves a density over a flat vector invariant.

    A subclass writes `transition` for one chain, usually with `evaluate` and `sj.kernels.metropolis`.
    `smcjax.testing.check_kernel` tests its invariance.

    Args:
        metric: One of the metrics of `sj.kernels`; wrap a matrix in `ConstantMetric`. None means
            `FisherMetric` where the model has the moments for it, and `SoftAbsMetric` otherwise. It also
            means `SoftAbsMetric` where the chains share one matrix and move the transition's noise.
        step_size: In units of the metric. None lets it tune itself.

    Attributes:
        uses_gradient: Whether `evaluate` fills in `Chain.gradient`.
        target_acceptance: The acceptance rate that the step size is tuned towards.
    """

    metric: Metric = eqx.field(kw_only=True, default=None, converter=as_metric)
    step_size: Array | None = eqx.field(
        kw_only=True,
        default=None,
        converter=lambda size: None if size is None else positive("step_size", size),
    )

    uses_gradient: ClassVar[bool] = True
    target_acceptance: ClassVar[float] = 0.8

    @verb
    def sample(
        self,
        log_density: Callable[[Array], Array],
        positions: ArrayLike,
        num_steps: int,
        *,
        key: Array,
        num_warmup: int = 0,
    ) -> Samples:
        """Run MCMC chains side by side on a log density, and return where they end.

        Args:
            log_density: A function from a (k,) position to a scalar. It need not be normalised.
            positions: (num_chains, k) starting points. A shared metric is taken at their mean.
            num_steps: Transitions of each chain after the warm-up, at a fixed step size.
            key: A JAX key.
            num_warmup: Transitions that come first, and tune the step size unless the kernel was given one.

        Returns:
            A named tuple of the last `positions` (num_chains, k), and of the mean `acceptance` probability,
            the number of `divergences` and the `step_size` after the warm-up.
        """
        positions = _trees.as_float(positions)
        if positions.ndim != 2:
            raise ValueError(
                f"positions must have shape (num_chains, k), but it has shape {positions.shape}."
            )
        counts = check_count("num_steps", num_steps), check_count("num_warmup", num_warmup, minimum=0)
        return _sample(self, log_density, positions, _random.as_key(key), *counts)

    @abc.abstractmethod
    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        """One transition of one chain.

        Args:
            key: A key for this transition alone.
            density: The target.
            chain: Where the chain stands.
            step_size: A scalar, in units of the metric.
            preconditioner: Turns a standard normal vector into a step of the metric's shape.
        """

    def initial_step_size(self, size: int) -> float:
        """The step size from which tuning starts: a good one for a standard normal target.

        Args:
            size: The target's dimension, k.
        """
        return size**-0.25

    def draw_velocity(self, key: Array, size: int) -> PyTree:
        """A draw of `Chain.velocity` from its invariant law; None for a kernel that keeps none.

        Args:
            key: A key for this draw alone.
            size: The target's dimension, k.
        """
        return None

    def evaluate(self, density: Density, position: Array, velocity: PyTree = None) -> Chain:
        """The chain at a position, with its log density and, if `uses_gradient`, its gradient.

        Args:
            density: The target.
            position: (k,) coordinates.
            velocity: Kept as `Chain.velocity`.
        """
        if self.uses_gradient:
            return Chain(position, *jax.value_and_grad(density.log_density)(position), velocity)
        return Chain(position, density.log_density(position), None, velocity)


def as_kernel(kernel: Any) -> Kernel:
    """Raise unless this is an instance of a kernel."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be an instance such as sj.kernels.HMC(), but it is {kernel!r}.")
    return kernel


def metropolis(
    key: Array, current: Chain, proposed: Chain, log_correction: ArrayLike = 0.0
) -> tuple[Chain, TransitionInfo]:
    """The Metropolis-Hastings test, as the result of `Kernel.transition`. What is not finite is rejected.

    Args:
        key: A key for this test alone.
        current: Where the chain stands.
        proposed: From `Kernel.evaluate`.
        log_correction: log q(current | proposed) - log q(proposed | current); 0 for a symmetric proposal.

    Returns:
        `proposed` if it is accepted and `current` if not, and a `TransitionInfo`.
    """
    gain = proposed.log_density + log_correction
    finite = jnp.isfinite(gain) & jnp.isfinite(proposed.position).all()
    log_ratio = jnp.where(finite, gain - current.log_density, -jnp.inf)
    acceptance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0.0))
    chain = _trees.select(_random.uniform(key) < acceptance, proposed, current)
    return chain, TransitionInfo(acceptance, ~(log_ratio > -_DIVERGENCE))


def chain_keys(key: Array, count: int) -> Array:
    """A key for each chain."""
    return jax.vmap(lambda index: _random.fold_in(key, index))(jnp.arange(count))


def start_chains(
    kernel: Kernel, key: Array, density_at: DensityAt, conditions: PyTree, positions: Array
) -> Chain:
    """Chains at the (N, k) positions, each with the density of its row of `conditions`."""

    def one(key: Array, condition: PyTree, position: Array) -> Chain:
        return kernel.evaluate(density_at(condition), position, kernel.draw_velocity(key, len(position)))

    return jax.vmap(one)(chain_keys(key, len(positions)), conditions, positions)


def advance_chains(
    kernel: Kernel,
    key: Array,
    density_at: DensityAt,
    conditions: PyTree,
    chains: Chain,
    step_size: Array,
    preconditioner: Preconditioner,
) -> tuple[Chain, TransitionInfo]:
    """One transition of every chain. The outcome is the mean acceptance and the count of divergences."""

    def one(key: Array, condition: PyTree, chain: Chain) -> tuple[Chain, TransitionInfo]:
        moved, info = kernel.transition(key, density_at(condition), chain, step_size, preconditioner)
        source = f"{type(kernel).__name__}.transition"
        check_kind(source, moved, Chain, "an sj.kernels.Chain first")
        check_kind(source, info, TransitionInfo, "an sj.kernels.TransitionInfo second")
        check_arrays(source, "a chain", moved, chain)
        check_arrays(source, "an acceptance", info.acceptance, floats())
        return moved, info

    chains, outcomes = jax.vmap(one)(chain_keys(key, len(chains.position)), conditions, chains)
    return chains, TransitionInfo(outcomes.acceptance.mean(), outcomes.divergent.sum(dtype=jnp.int32))


def run_chains(
    kernel: Kernel,
    key: Array,
    density_at: DensityAt,
    conditions: PyTree,
    positions: Array,
    step_size: Array,
    preconditioner: Preconditioner,
    num_steps: int,
    num_warmup: int = 0,
) -> Samples:
    """`num_warmup` transitions that tune the step size, then `num_steps` that hold it."""
    start_key, run_key = _random.split(key)

    def step(carry: tuple[Chain, Array], index: Array) -> tuple[tuple[Chain, Array], TransitionInfo]:
        chains, size = carry
        chains, outcome = advance_chains(
            kernel, _random.fold_in(run_key, index), density_at, conditions, chains, size, preconditioner
        )
        if num_warmup:
            size = jnp.where(index < num_warmup, tune(kernel, size, outcome.acceptance, len(positions)), size)
        return (chains, size), outcome

    chains = start_chains(kernel, start_key, density_at, conditions, positions)
    (chains, step_size), outcomes = lax.scan(step, (chains, step_size), jnp.arange(num_warmup + num_steps))
    acceptances, divergences = _trees.slice_rows(outcomes, num_warmup)
    return Samples(chains.position, acceptances.mean(), divergences.sum(dtype=jnp.int32), step_size)


def first_step_size(kernel: Kernel, size: int) -> Array:
    """The step size to carry before anything is known of a target with `size` entries."""
    return _trees.as_float(kernel.initial_step_size(size) if kernel.step_size is None else kernel.step_size)


def tune(kernel: Kernel, step_size: Array, acceptance: Array, num_transitions: int) -> Array:
    """The next step size, after transitions with this mean acceptance.

    In high dimension the acceptance is 2 Phi(-c step^2) (Beskos, Pillai, Roberts, Sanz-Serna and Stuart
    2013, Optimal Tuning of the Hybrid Monte Carlo Algorithm). Solving that for the aim takes few rounds.
    """
    if kernel.step_size is not None:
        return step_size
    trust = num_transitions / (num_transitions + _PRIOR_TRANSITIONS)
    believed = jnp.clip(
        kernel.target_acceptance + trust * (acceptance - kernel.target_acceptance), 1e-4, 1 - 1e-4
    )
    return step_size * jnp.minimum(jnp.sqrt(ndtri(kernel.target_acceptance / 2) / ndtri(believed / 2)), 1.5)


@filter_jit
def _sample(
    kernel: Kernel,
    log_density: Callable[[Array], Array],
    positions: Array,
    key: Array,
    num_steps: int,
    num_warmup: int,
) -> Samples:
    density = Density(log_density)
    preconditioner = kernel.metric.preconditioner(density, positions.mean(axis=0))
    step_size = first_step_size(kernel, positions.shape[1])
    return run_chains(
        kernel, key, lambda _: density, None, positions, step_size, preconditioner, num_steps, num_warmup
    )
