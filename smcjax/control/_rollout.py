"""One simulated run of a schedule, and the three estimators of its gradient.

Kantas 2009, Sequential Decision Making in General State Space Models, sections 4.3 and 4.4.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax.control._criteria import Quantity, information, variance_and_error
from smcjax.control._world import WorldStep, others_total, require_smooth_likelihood, step_world
from smcjax.filters._method import Method, advance, resume
from smcjax.filters._states import FilterState, ParticleState
from smcjax.model._model import Model
from smcjax.model._target import BoundModel

Criterion = Literal["variance", "information"]
Estimator = Literal["pathwise", "control_variates", "score"]

# The control variates forget in about 20 iterations: the fast one of the two time scales.
_MEMORY = 0.95


class Stages(NamedTuple):
    """A number for each step. Costs and errors are discounted."""

    cost: Array
    squared_error: Array
    log_likelihood: Array  # the filter's increment; zero unless the estimator needs it


class Regression(NamedTuple):
    """Running sums for the regression of each entry of the gradient on the same entry of the score."""

    products: Array
    squares: Array

    @property
    def coefficients(self) -> Array:
        usable = self.squares > 0
        return jnp.where(usable, self.products / jnp.where(usable, self.squares, 1.0), 0.0)


class Problem(eqx.Module):
    """Everything that fixes the expected cost of a sequence of actions."""

    model: Model
    method: Method
    state: FilterState
    num_taken: Array
    discount: Array
    quantity: Quantity | None
    criterion: Criterion
    estimator: Estimator

    def simulate(self, actions: PyTree, key: Array) -> Stages:
        """One run. Rows already taken cost nothing."""
        return self._assess(actions, self._world(actions, key), key)

    def gradient(self, actions: PyTree, keys: Array, sums: Regression) -> tuple[PyTree, Regression, Array]:
        """The gradient in the real leaves of the actions, the new sums, and the cost, over a batch."""
        real, fixed = eqx.partition(actions, eqx.is_inexact_array)
        row = _trees.take(actions, 0)
        require_smooth_likelihood(BoundModel(self.model, row), self.method, row)

        def one(key: Array) -> tuple[Array, Array, Array]:
            def world(real: PyTree) -> tuple[Array, WorldStep]:
                outcomes = self._world(eqx.combine(real, fixed), key)
                return outcomes.log_probability.sum(), outcomes

            def surrogate(real: PyTree) -> tuple[Array, Array]:
                _, outcomes = world(real)
                if self.estimator == "score":
                    cost, _, log_probability = self._assess(
                        eqx.combine(real, fixed), stop_gradient(outcomes), key
                    )
                else:
                    cost = self._assess(eqx.combine(real, fixed), outcomes, key).cost
                    log_probability = outcomes.log_probability
                cost_to_go = stop_gradient(jnp.cumsum(cost[::-1])[::-1])
                return jnp.sum(cost + cost_to_go * log_probability), cost.sum()

            gradient, cost = jax.grad(surrogate, has_aux=True)(real)
            score = (
                _trees.zeros(real) if self.estimator == "score" else jax.grad(world, has_aux=True)(real)[0]
            )
            return _trees.flatten(gradient), _trees.flatten(score), cost

        gradients, scores, costs = jax.vmap(one)(keys)
        batch = Regression(gradients * scores, scores**2)
        # Equation 4.30, with each step size set by the running sum of squares so that it needs no units.
        others = jax.tree.map(lambda old, new: _MEMORY * old[None] + others_total(new), sums, batch)
        gradient = jnp.mean(gradients - others.coefficients * scores, axis=0)
        updated = jax.tree.map(lambda old, new: _MEMORY * old + new.sum(axis=0), sums, batch)
        sums = _trees.select(jnp.isfinite(_trees.flatten(updated)).all(), updated, sums)
        return _trees.unflatten(gradient, real), sums, costs.mean()

    def _world(self, actions: PyTree, key: Array) -> WorldStep:
        """True states and observations, from a draw of the filter's state. Rows already taken hold still."""
        bound = BoundModel(self.model, _trees.take(actions, 0))
        start_key, path_key = _random.split(_random.fold_in(key, 0))
        self._start(bound, start_key)  # checks that the state belongs to the model
        start = _trees.take(stop_gradient(self.state).sample(start_key, 1), 0)

        def step(parent: PyTree, row: tuple[Array, PyTree]) -> tuple[PyTree, WorldStep]:
            ahead, u = row
            target = bound.at(self.state.step + ahead, None, u)
            pathwise = self.estimator == "pathwise"
            x, y, term = step_world(target, _random.fold_in(path_key, ahead), parent, pathwise=pathwise)
            return _trees.select(ahead < 0, parent, x), WorldStep(x, y, jnp.where(ahead < 0, 0.0, term))

        return lax.scan(step, _trees.cast_like(start, bound.state_layout), self._rows(actions))[1]

    def _assess(self, actions: PyTree, outcomes: WorldStep, key: Array) -> Stages:
        """Filter a run of the world."""
        bound = BoundModel(self.model, _trees.take(actions, 0))
        start_key, filter_key = _random.split(_random.fold_in(key, 1))

        def observe(state: FilterState, u: PyTree, outcome: WorldStep) -> tuple[FilterState, Stages]:
            target = bound.at(state.step, outcome.y, u)
            state, estimate = advance(self.method, bound, state, outcome.y, u, filter_key)
            cost, squared_error = variance_and_error(self.quantity, target, state, estimate, outcome.x)
            if self.criterion == "information":
                cost = -information(target, state, estimate)
            # Given the observations, the mean of the world's score is the filter's (equation 4.16).
            increment = estimate.log_likelihood_increment if self.estimator == "score" else None
            return state, Stages(
                cost, stop_gradient(squared_error), jnp.zeros(()) if increment is None else increment
            )

        def step(state: FilterState, row: tuple[Array, PyTree, WorldStep]) -> tuple[FilterState, Stages]:
            ahead, u, outcome = row
            return lax.cond(
                ahead < 0, lambda: (state, Stages(*jnp.zeros(3))), lambda: observe(state, u, outcome)
            )

        _, stages = _loop.scan(step, self._start(bound, start_key), (*self._rows(actions), outcomes))
        weights = self.discount ** jnp.arange(len(stages.cost))[::-1]
        return stages._replace(cost=weights * stages.cost, squared_error=weights * stages.squared_error)

    def _start(self, bound: BoundModel, key: Array) -> FilterState:
        """The given state, or draws from it if it is that of a larger filter, or of another kind."""
        state, fresh = stop_gradient(self.state), self.method.init(self.model)
        if isinstance(fresh, ParticleState) and _trees.describe(state) != _trees.describe(fresh):
            state = fresh.replace(particles=state.sample(key, len(fresh.log_weights)), step=state.step)
        return resume(self.method, bound.model, state)

    def _rows(self, actions: PyTree) -> tuple[Array, PyTree]:
        """How far each row lies ahead of the filter's state, and the rows."""
        return jnp.arange(_trees.length(actions), dtype=jnp.int32) - self.num_taken, actions
