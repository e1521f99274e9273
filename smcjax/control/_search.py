"""Policy search on any closed loop, and the report of its outcome."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._warnings import ConvergenceWarning, warn
from smcjax._numerics.cpu import tuned_jit
from smcjax.control._descent import descend, relative_adam, units_of
from smcjax.control._loops import ClosedLoop, Window, window_gradient
from smcjax.control._verdict import judge
from smcjax.learning._frozen import Frozen, read_frozen
from smcjax.learning._optax import check_optimizer
from smcjax.learning._space import ParameterSpace
from smcjax.model._parameters import real

# On a linear plant with a quadratic cost, this is also the share of the gradient that a window misses.
_MOST_CORRELATION = 0.1
_MOST_CUT_SHORT = 0.02


class PolicyResult(eqx.Module):
    """A learnt policy, and its cost on a fresh run.

    Attributes:
        policy: The policy, with the mean of the last quarter of the iterates as its parameters.
        cost: The average, discounted or risk-sensitive cost, whichever was minimised.
        standard_error: The Monte Carlo standard error of `cost`.
        converged: Whether the last gradients, beyond their noise, leave under 1% to gain from a small move,
            and no diagnostic is at fault.
        trace: A row for each iteration: `"cost"`, and `"parameters"`, a dict by name.
        diagnostics: `"diverged"` and `"infinite"` can be true only under `jit` or `vmap`, where no error can
            be raised; the cost is then infinite and the policy's parameters are NaN. `"correlation"` is that
            of costs half a window apart, and `"cut_short"` the share of late windows that were cut short;
            either warns if it is large.
    """

    policy: Any
    cost: Array
    standard_error: Array
    converged: Array
    trace: dict[str, PyTree]
    diagnostics: dict[str, Array]


class _Holder(eqx.Module):
    """Makes a parameter of every real array in a policy that declares none."""

    policy: Any = real()


def search(
    loop: ClosedLoop,
    policy: Any,
    key: Array,
    *,
    risk: Array | None = None,
    discount: Array | None = None,
    frozen: str | Iterable[str],
    num_steps: int,
    num_iterations: int,
    optimizer: optax.GradientTransformation | None,
) -> PolicyResult:
    """Improve the policy. Raise if the outcome is known and is no answer."""
    if not isinstance(policy, eqx.Module) or not jax.tree.leaves(eqx.filter(policy, eqx.is_inexact_array)):
        raise TypeError(
            f"policy must be an Equinox module that holds real arrays, but it is {policy!r}. "
            "Use eqx.nn.Linear or eqx.nn.MLP, or declare the fields of your own with sj.real()."
        )
    check_optimizer(optimizer)
    holder = _Holder(policy)
    space = _space_of(holder, frozen)
    counts = check_count("num_steps", num_steps, minimum=4), check_count("num_iterations", num_iterations, 0)
    result, broken = _run(loop, holder, space, risk, discount, optimizer, _random.as_key(key), *counts)
    # A network's activation is no array, so it cannot pass out of compiled code.
    result = dataclasses.replace(result, policy=eqx.combine(result.policy, policy))
    if is_concrete(broken):
        _report(result, bool(broken), risk, num_steps)
    return result


def _space_of(holder: _Holder, frozen: Frozen) -> ParameterSpace:
    """`frozen` names the policy's own fields."""
    name, slots = type(holder.policy).__name__, ParameterSpace(holder)._slots
    masks = read_frozen(frozen, {slot.name.removeprefix("policy."): slot.whole for slot in slots}, name)
    if len(masks) == len(slots) and all(mask.all() for mask in masks.values()):
        raise ValueError(f"{name} has no free parameter. Leave one out of frozen.")
    return ParameterSpace(holder, {f"policy.{field}": mask for field, mask in masks.items()})


@tuned_jit
def _run(
    loop: ClosedLoop,
    holder: _Holder,
    space: ParameterSpace,
    risk: Array | None,
    discount: Array | None,
    optimizer: optax.GradientTransformation | None,
    key: Array,
    num_steps: int,
    num_iterations: int,
) -> tuple[PolicyResult, Array]:
    def policy_at(vector: Array) -> Any:
        return space.model(holder, vector).policy

    def estimate(vector: Array, window: Window, progress: Array, key: Array) -> tuple[Array, Window, Array]:
        # A poor policy's cost may be infinite where a good one's is not, so the risk comes in gradually.
        ramped = jnp.clip(4 * progress - 1, 0, 1) * (0.0 if risk is None else risk)
        return window_gradient(
            loop, policy_at, vector, window, key, risk=ramped, discount=discount, num_steps=num_steps
        )

    search_key, trial_key = _random.split(key)
    start = space.coordinates(holder)
    units = units_of(start)
    optimizer = optimizer or relative_adam(start, units, num_iterations, rate=0.04, memory=0.9)
    squares = jnp.zeros(1 if isinstance(loop.pathwise, bool) else 2)
    window = Window(loop.start(holder.policy), jnp.int32(num_steps), jnp.zeros(()), squares)
    run = descend(estimate, start, window, optimizer, num_iterations, search_key)
    verdict = judge(loop, policy_at(run.answer), trial_key, risk=risk, discount=discount, num_steps=num_steps)
    failed = verdict.diverged | verdict.infinite
    skipped = ~jnp.isfinite(run.gradients[num_iterations // 2 :]).all(axis=1)
    cut_short = skipped.sum() / max(len(skipped), 1)
    trusted = (verdict.correlation < _MOST_CORRELATION) & (cut_short < _MOST_CUT_SHORT)
    parameters = {name.removeprefix("policy."): rows for name, rows in space.values(run.vectors).items()}
    result = PolicyResult(
        policy=policy_at(jnp.where(failed | run.is_broken, jnp.nan, run.answer)),
        cost=jnp.where(failed, jnp.inf, jnp.where(run.is_broken, jnp.nan, verdict.cost)),
        standard_error=jnp.where(failed | run.is_broken, jnp.nan, verdict.standard_error),
        converged=run.is_stationary(units, 1.0) & ~failed & trusted,
        trace={"cost": run.records, "parameters": parameters},
        diagnostics={
            "diverged": verdict.diverged,
            "infinite": verdict.infinite,
            "correlation": verdict.correlation,
            "cut_short": cut_short,
        },
    )
    return eqx.filter(result, eqx.is_array), run.is_broken


def _report(result: PolicyResult, broken: bool, risk: Array | None, num_steps: int) -> None:
    if broken:
        raise ValueError(
            "The cost or its gradient is NaN or overflows even over a few steps. Look in the model, the "
            "policy and the cost for a negative scale, or a root or a norm that is differentiated at zero."
        )
    if result.diagnostics["diverged"]:
        gamble = " A negative risk can make that the best gamble." if risk is not None and risk < 0 else ""
        raise ValueError(
            f"The policy diverges: in a long run its cost keeps growing, or is NaN.{gamble} Start from a "
            "policy that holds the plant, or raise num_iterations. If the plant is only slow to settle, "
            "raise num_steps. A filter in the loop may have lost the state: give it a guided proposal."
        )
    if risk is not None and result.diagnostics["infinite"]:
        raise ValueError(
            f"At risk={float(risk):g} the cost is infinite, or rests on paths too rare for the particles to "
            "find. Lower the risk, or raise num_particles."
        )
    if result.diagnostics["correlation"] >= _MOST_CORRELATION:
        warn(
            f"Costs {num_steps // 2} steps apart have correlation {result.diagnostics['correlation']:.2f}, "
            f"so the gradient misses part of an action's effect. Raise num_steps from {num_steps}.",
            ConvergenceWarning,
        )
    if result.diagnostics["cut_short"] >= _MOST_CUT_SHORT:
        warn(
            "The gradient kept exploding, as it does in a chaotic loop, so the policy was learnt over short "
            "windows. Lower num_steps, or use more particles if a filter is losing its state.",
            ConvergenceWarning,
        )
