"""The verb `risk_sensitive`: policy gradient through a Feynman-Kac flow.

Kantas 2009, Sequential Decision Making in General State Space Models, chapter 5. The flow is the particle
filter of a model whose likelihood is exp(risk cost), so its derivative is the one that fitting uses.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._settings import verb
from smcjax.control._blend import Either
from smcjax.control._loops import ClosedLoop, Cost, Stage, needs_estimate, stage_cost
from smcjax.control._search import PolicyResult, search
from smcjax.control._widened import Widened
from smcjax.distributions._foreign import is_distribution
from smcjax.filters import ParticleFilter
from smcjax.filters._method import advance
from smcjax.filters._states import ParticleState
from smcjax.gradients._base import Estimator
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel

_MOST_PATHS = 1024


@verb
def risk_sensitive(
    model: Model,
    policy: eqx.Module,
    cost: Cost,
    *,
    risk: ArrayLike,
    key: Array,
    num_particles: int = 1000,
    gradient: Estimator | None = None,
    frozen: str | Iterable[str] = (),
    num_steps: int = 32,
    num_iterations: int = 400,
    optimizer: optax.GradientTransformation | None = None,
) -> PolicyResult:
    """Risk-sensitive control by policy gradient through a Feynman-Kac flow (Kantas 2009, Algorithm 5.1).

    It minimises lim log E exp(risk sum_t cost(x_t, u_t)) / (risk T) for a fully observed state, with one
    update for each window of steps. The first policy may be unstable. If the last one diverges, or its cost
    is infinite, that is an error.

    Args:
        model: The plant. u goes to its next `transition`, and its `observation` is not used.
        policy: The first guess: a deterministic Equinox module, u = `policy(x)`. Its declared parameters are
            learnt, or all its real arrays if it declares none.
        cost: The scalar stage cost, `cost(x, u)`.
        risk: One number, in units of 1 / cost. Positive is risk-averse, negative is risk-seeking, and 0 gives
            the average cost.
        key: A JAX key.
        num_particles: The particles of the flow; at least 2.
        gradient: One of `sj.gradients`; the thesis has `Marginal()`. None weighs `Pathwise()` against
            `PathSpace()` by their noise, and needs a cost and a policy that are continuous in x.
        frozen: The names of the policy's parameters to hold fixed.
        num_steps: The steps in a window; at least 4. Half of them must outlast the loop's memory.
        num_iterations: The gradient steps. 0 only evaluates the policy.
        optimizer: An Optax optimiser. None is Adam, with steps scaled to the parameters and a cosine decay.
    """
    _layout.check_model(model)
    if needs_estimate(cost):
        raise TypeError(
            "risk_sensitive has no filter, so its cost takes (x, u) alone. sj.control.policy_gradient gives "
            "a cost the filter's estimate."
        )
    if jnp.ndim(risk) != 0:
        raise ValueError("risk must be one number. Use jax.vmap for many.")
    check_values("risk", risk, np.isfinite, "finite")
    method = ParticleFilter(check_count("num_particles", num_particles, minimum=2), gradient=gradient)
    return search(
        _Flow(model, cost, method, pathwise=jnp.array(True) if gradient is None else False),
        policy,
        key,
        risk=_trees.as_float(risk),
        frozen=frozen,
        num_steps=num_steps,
        num_iterations=num_iterations,
        optimizer=optimizer,
    )


class _Potential(eqx.Module):
    """A density that ignores its value."""

    logarithm: Array

    def log_prob(self, value: Array) -> Array:
        return self.logarithm


class _Controlled(Model):
    """The plant under the policy, with the potential as its likelihood."""

    plant: Model
    policy: Any
    cost: Cost
    risk: Array

    def action(self, x: PyTree) -> PyTree:
        u = self.policy(x)
        if is_distribution(u):
            raise TypeError(
                "risk_sensitive needs a policy that gives an action, not a distribution. "
                "sj.control.policy_gradient takes a random policy."
            )
        return u

    def cost_at(self, x: PyTree) -> Array:
        return stage_cost(self.cost, x, self.action(x))

    def initial(self) -> Any:
        return _layout.call(self.plant, "initial")

    def transition(self, x: PyTree, u: None) -> Any:
        return _layout.call(self.plant, "transition", x, self.action(x))

    def observation(self, x: PyTree, u: None) -> _Potential:
        return _Potential(self.risk * self.cost_at(x))


class _FlowState(NamedTuple):
    filter: Any
    proposal: Widened


class _Flow(ClosedLoop):
    plant: Model
    cost: Cost
    method: ParticleFilter

    def start(self, policy: Any) -> _FlowState:
        model = _Controlled(self.plant, policy, self.cost, jnp.zeros(()))
        return _FlowState(self.method.init(self.plant), Widened.for_model(model))

    def stepper(self, policy: Any, risk: Array) -> Callable[[_FlowState, Array], tuple[_FlowState, Stage]]:
        model = _Controlled(self.plant, policy, self.cost, risk)
        bound = BoundModel(model, None)
        gradient = self.method.gradient if isinstance(self.pathwise, bool) else Either(self.pathwise)

        def step(flow: _FlowState, key: Array) -> tuple[_FlowState, Stage]:
            method = ParticleFilter(
                self.method.num_particles, proposal=flow.proposal.in_use, gradient=gradient
            )
            state, estimate = advance(method, bound, flow.filter, jnp.zeros(()), None, key)
            assert isinstance(state, ParticleState)
            costs = jax.vmap(model.cost_at)(state.particles)
            equivalent = _certainty_equivalent(risk, state.log_weights, costs)
            adapted = flow.proposal.adapt(state.log_weights, estimate.diagnostics)
            proposal = _trees.select(risk > 0, adapted, flow.proposal)
            return _FlowState(state, proposal), Stage(equivalent[None], jnp.zeros(1), costs[:_MOST_PATHS])

        return step


def _certainty_equivalent(risk: Array, log_weights: Array, costs: Array) -> Array:
    """log E exp(risk cost) / risk under the prediction, from the weights after the potential.

    The filter's own increment would do, but the noise in its derivative does not shrink with the risk.
    Here the prediction is normalised, derivative and all, and the limit at risk 0 is the mean cost.
    """
    log_weights = jax.nn.log_softmax(log_weights)
    weights = jnp.exp(log_weights)
    centre = stop_gradient(jnp.sum(weights * costs))
    exponents = -risk * (costs - centre)
    largest = stop_gradient(jnp.abs(exponents).max())
    neutral, mild = largest < jnp.finfo(costs.dtype).eps, largest < 1
    near_zero = jnp.log1p(jnp.sum(weights * jnp.expm1(jnp.where(mild, exponents, 0.0))))
    logarithm = jnp.where(mild, near_zero, jax.nn.logsumexp(log_weights + exponents))
    premium = -logarithm / jnp.where(neutral, 1.0, risk)
    return centre + jnp.where(neutral, jnp.sum(weights * (costs - centre)), premium)
