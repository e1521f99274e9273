"""One simulated run of a schedule, and the three estimators of its gradient.

Kantas 2009, Sequential Decision Making in General State Space Models, sections 4.3 and 4.4.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _loop, _random, _trees
from smcjax._autodiff import constant
from smcjax._target import BoundModel
from smcjax.control._criteria import Quantity, information, variance_and_error
from smcjax.control._world import others_total, require_smooth_likelihood, step_world
from smcjax.filters._method import Method, advance, resume
from smcjax.filters._states import FilterState
from smcjax.model import Model

Criterion = Literal["variance", "information"]
Estimator = Literal["pathwise", "control_variates", "score"]

# The control variates forget in about 20 iterations: the fast one of the two time scales.
_MEMORY = 0.95


class Stages(NamedTuple):
    """A number for each step. Costs and errors are discounted."""

    cost: Array
    squared_error: Array
    log_probability: Array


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
        """Run the world and the filter side by side. Rows already taken are skipped and cost nothing."""
        first_row = _trees.take(actions, 0)
        bound = BoundModel(self.model, first_row)
        require_smooth_likelihood(bound, self.method, first_row)
        start_key, world_key, filter_key = _random.split(key, 3)
        state = constant(resume(self.method, bound, self.state))
        x = _trees.cast_like(_trees.take(state.sample(start_key, 1), 0), bound.state_layout)

        def act(x: PyTree, state: FilterState, u: PyTree) -> tuple[tuple[PyTree, FilterState], Stages]:
            x, y, log_probability = step_world(
                bound.at(state.step, None, u),
                _random.fold_in(world_key, state.step),
                x,
                pathwise=self.estimator == "pathwise",
            )
            y = constant(y) if self.estimator == "score" else y
            target = bound.at(state.step, y, u)
            state, estimate = advance(self.method, bound, state, y, u, filter_key)
            cost, squared_error = variance_and_error(self.quantity, target, state, estimate, x)
            if self.criterion == "information":
                cost = -information(target, state, estimate)
            if self.estimator == "score":
                # Given the observations, the mean of the world's score is the filter's (equation 4.16).
                assert estimate.log_likelihood_increment is not None
                log_probability = estimate.log_likelihood_increment
            return (x, state), Stages(cost, constant(squared_error), log_probability)

        def step(carry: tuple[PyTree, FilterState], row: tuple[Array, PyTree]) -> tuple[PyTree, Stages]:
            skipped = carry, Stages(*jnp.zeros(3))
            return lax.cond(row[0] < self.num_taken, lambda: skipped, lambda: act(*carry, row[1]))

        steps = jnp.arange(_trees.length(actions))
        _, stages = _loop.scan(step, (x, state), (steps, actions))
        weights = self.discount ** steps[::-1]
        return stages._replace(cost=weights * stages.cost, squared_error=weights * stages.squared_error)

    def gradient(self, actions: PyTree, keys: Array, sums: Regression) -> tuple[PyTree, Regression, Array]:
        """The gradient in the real leaves of the actions, the new sums, and the cost, over a batch."""
        real, fixed = eqx.partition(actions, eqx.is_inexact_array)

        def one(key: Array) -> tuple[Array, Array, Array]:
            def surrogates(real: PyTree) -> tuple[Array, Array]:
                cost, _, log_probability = self.simulate(eqx.combine(real, fixed), key)
                cost_to_go = constant(jnp.cumsum(cost[::-1])[::-1])
                return jnp.sum(cost + cost_to_go * log_probability), cost.sum()

            def log_probability(real: PyTree) -> Array:
                return self.simulate(eqx.combine(real, fixed), key).log_probability.sum()

            gradient, cost = jax.grad(surrogates, has_aux=True)(real)
            # The world's score does not involve the filter, which the compiler drops from this second run.
            score = _trees.zeros(real) if self.estimator == "score" else jax.grad(log_probability)(real)
            return _trees.flatten(gradient), _trees.flatten(score), cost

        gradients, scores, costs = jax.vmap(one)(keys)
        batch = Regression(gradients * scores, scores**2)
        # Equation 4.30, with each step size set by the running sum of squares so that it needs no units.
        others = jax.tree.map(lambda old, new: _MEMORY * old[None] + others_total(new), sums, batch)
        gradient = jnp.mean(gradients - others.coefficients * scores, axis=0)
        updated = jax.tree.map(lambda old, new: _MEMORY * old + new.sum(axis=0), sums, batch)
        sums = _trees.select(jnp.isfinite(_trees.flatten(updated)).all(), updated, sums)
        return _trees.unflatten(gradient, real), sums, costs.mean()
