"""The verb `policy_gradient`: a policy that sees the state only through a filter.

Kantas 2009, Sequential Decision Making in General State Space Models, section 3.6.2.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, check_values, is_concrete
from smcjax._numerics._settings import verb
from smcjax.control._loops import ClosedLoop, Cost, Stage, stage_cost
from smcjax.control._search import PolicyResult, search
from smcjax.control._world import draw, require_smooth_likelihood, step_world
from smcjax.distributions._foreign import as_distribution, is_distribution
from smcjax.filters import ParticleFilter
from smcjax.filters._method import Method, advance, method_key
from smcjax.filters._states import Estimate, FilterState
from smcjax.model import _data, _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel

Summary = Callable[[FilterState, Estimate], PyTree]


@verb
def policy_gradient(
    model: Model,
    policy: eqx.Module,
    cost: Cost,
    *,
    key: Array,
    method: Method | None = None,
    summary: Summary | None = None,
    discount: float | None = None,
    first_action: Any = None,
    pathwise: bool = True,
    frozen: str | Iterable[str] = (),
    num_simulations: int = 32,
    num_steps: int | None = None,
    num_iterations: int = 300,
    optimizer: optax.GradientTransformation | None = None,
) -> PolicyResult:
    """Policy gradient for a partially observed Markov decision process (POMDP; Kantas 2009, section 3.6.2).

    The policy acts on a summary of the filter after each observation. Its action u is the input of the next
    transition and observation. The gradient passes through the filter and the plant. The first policy may be
    unstable; if the last one diverges, that is an error.

    Args:
        model: The plant and its observation.
        policy: The first guess: an Equinox module from the summary to u. A stochastic policy returns a
            distribution, and u, which may be discrete, is a draw from it. Its declared parameters are learnt,
            or all its real arrays if it declares none.
        cost: The scalar stage cost, `cost(x, u)`. If it requires a third argument, that is the `sj.Estimate`
            on which the policy acted, as in `cost(x, u, estimate)`.
        key: A JAX key.
        method: The filter in the loop. None is `sj.ParticleFilter(200)`.
        summary: `summary(state, estimate)`, of what `method.step` returns. None gives the filter's mean.
        discount: The factor, between 0 and 1, of a discounted sum of costs. None minimises the average cost.
        first_action: The input of the first observation. None is zeros.
        pathwise: Blend the reparameterisation gradient with the score function estimator. False keeps to the
            latter, as a cost that jumps with x needs.
        frozen: The names of the policy's parameters to hold fixed.
        num_simulations: The closed loops run in each iteration; at least 2.
        num_steps: The steps in each iteration; at least 4. For the average cost, half of them must outlast
            the loop's memory. None is 32, or runs until `discount`^t falls to 0.001.
        num_iterations: The gradient steps. 0 only evaluates the policy.
        optimizer: An Optax optimiser. None is Adam, with steps scaled to the parameters and a cosine decay.
    """
    _layout.check_model(model)
    # Not `Pathwise`: in an unstable plant the derivative of a particle's own path grows without bound.
    method = ParticleFilter(200) if method is None else method
    method_key(method, key)
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function (state, estimate), not {summary!r}.")
    if discount is not None:
        requirement = "between 0 and 1, or None for the average cost"
        check_values("discount", discount, lambda factor: (factor > 0) & (factor < 1), requirement)
    count = check_count("num_simulations", num_simulations, minimum=2)
    first_action, way = _data.as_inputs(first_action, None), jnp.array(True) if pathwise else False
    return search(
        _FilteredLoop(model, cost, method, summary, first_action, count, pathwise=way),
        policy,
        key,
        discount=None if discount is None else _trees.as_float(discount),
        frozen=frozen,
        num_steps=_default_num_steps(discount) if num_steps is None else num_steps,
        num_iterations=num_iterations,
        optimizer=optimizer,
    )


def _default_num_steps(discount: float | None) -> int:
    if not is_concrete(discount):
        raise TypeError("A traced discount cannot set the length of a run. Pass num_steps as well.")
    return 32 if discount is None else max(4, math.ceil(math.log(1e-3) / math.log(discount)))


class _Run(NamedTuple):
    x: PyTree
    filter: FilterState
    u: PyTree


class _FilteredLoop(ClosedLoop):
    model: Model
    cost: Cost
    method: Method
    summary: Summary | None
    first_action: PyTree
    num_simulations: int

    def start(self, policy: Any) -> _Run:
        state, x = self.method.init(self.model), _trees.zeros(_layout.state_layout(self.model))
        u = self._first_action(policy, state, x)
        many = jax.vmap(lambda: (x, u), axis_size=self.num_simulations)()
        return _Run(many[0], self._batch(state), many[1])

    def stepper(self, policy: Any, risk: Array) -> Callable[[_Run, Array], tuple[_Run, Stage]]:
        first_action = _trees.take(self.start(policy).u, 0)
        bound = BoundModel(self.model, first_action)
        require_smooth_likelihood(bound, self.method, first_action)

        def one(run: _Run, key: Array) -> tuple[_Run, Stage]:
            world_key, filter_key, action_key = _random.split(key, 3)
            world = step_world(
                bound.at(run.filter.step, None, run.u), world_key, run.x, pathwise=self.pathwise
            )
            state, estimate = advance(self.method, bound, run.filter, world.y, run.u, filter_key)
            u, log_probability = self._act(policy, state, estimate, action_key)
            cost = stage_cost(self.cost, world.x, u, estimate)
            run = _Run(world.x, state, _trees.cast_like(u, run.u))
            return run, Stage(cost, world.log_probability + log_probability, cost)

        def step(runs: _Run, key: Array) -> tuple[_Run, Stage]:
            # The runs share their step number, so that the branch for step 0 stays a branch.
            axes = _Run(0, jax.tree.map(lambda _: 0, runs.filter).replace(step=None), 0)
            return jax.vmap(one, (axes, 0), (axes, 0))(runs, jax.random.split(key, self.num_simulations))

        return step

    def _batch(self, state: FilterState) -> FilterState:
        return jax.vmap(lambda: state, axis_size=self.num_simulations)().replace(step=state.step)

    def _act(self, policy: Any, state: FilterState, estimate: Estimate, key: Array) -> tuple[PyTree, Array]:
        action = policy(estimate.mean if self.summary is None else self.summary(state, estimate))
        if not is_distribution(action):
            return action, jnp.zeros(())
        return draw(as_distribution(action, "The policy"), key, pathwise=self.pathwise)

    def _first_action(self, policy: Any, state: FilterState, x: PyTree) -> PyTree:
        moments = jax.tree.map(_trees.as_float, x)
        estimate = Estimate(jnp.zeros(()), moments, moments, jnp.zeros(()), {})
        layout = jax.eval_shape(lambda state: self._act(policy, state, estimate, jax.random.key(0))[0], state)
        if self.first_action is None:
            return _trees.zeros(layout)
        if _trees.describe(self.first_action) != _trees.describe(layout):
            raise ValueError(
                f"first_action has shape {_trees.describe(self.first_action)}, but the policy's actions have "
                f"shape {_trees.describe(layout)}. Make them the same."
            )
        return _trees.cast_like(self.first_action, layout)
