"""The verb `schedule`: open-loop sensor scheduling by simulation (Kantas 2009, chapter 4)."""

from collections.abc import Callable
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, check_values, is_concrete, suggest
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import ConvergenceWarning, warn
from smcjax._numerics.cpu import tuned_jit
from smcjax.control._choices import search_choices
from smcjax.control._criteria import Quantity
from smcjax.control._descent import descend, relative_adam, units_of
from smcjax.control._rollout import Criterion, Estimator, Problem, Regression
from smcjax.control._world import mean_and_error
from smcjax.filters import Kalman, ParticleFilter, forecast
from smcjax.filters._filter import require_likelihood
from smcjax.filters._method import Method, method_key
from smcjax.filters._states import FilterState, GaussianState
from smcjax.filters.choice._structure import structure_of
from smcjax.gradients import Pathwise
from smcjax.learning._optax import check_optimizer
from smcjax.model import _data, _layout
from smcjax.model._model import Model
from smcjax.model._series import Series


class Plan(eqx.Module):
    """A sensor schedule, and its cost on fresh simulations.

    Attributes:
        actions: (T, ...) inputs for `sj.filter`.
        controls: What `to_actions` maps to the actions; without it, the actions themselves.
        cost: The summed posterior variance, or minus the information in nats.
        standard_error: The Monte Carlo standard error of `cost`.
        converged: Whether the last gradients, beyond their noise, leave under 1% to gain from a small move.
            With `choices`, whether the last quarter of the search gained under 1% beyond its noise.
        trace: A row for each iteration: `"cost"`, `"controls"`, and the `"gradient"` and `"control_variates"`
            of the actions. With `choices` it has the first two, of the iteration's best sequence.
        diagnostics: The discounted `"squared_error"` of the filter's mean on the fresh simulations, and its
            `"squared_error_standard_error"`.
    """

    actions: PyTree
    controls: PyTree
    cost: Array
    standard_error: Array
    converged: Array
    trace: dict[str, PyTree]
    diagnostics: dict[str, Array]


@verb
def schedule(
    model: Model,
    actions: Any,
    *,
    key: Array,
    choices: int | None = None,
    method: Method | None = None,
    quantity: Quantity | None = None,
    criterion: Criterion = "variance",
    discount: ArrayLike = 1.0,
    to_actions: Callable[[PyTree], PyTree] | None = None,
    state: FilterState | None = None,
    num_taken: ArrayLike = 0,
    estimator: Estimator = "pathwise",
    num_simulations: int = 8,
    num_iterations: int = 300,
    num_trials: int = 256,
    optimizer: optax.GradientTransformation | None = None,
) -> Plan:
    """Open-loop sensor scheduling by stochastic gradient descent (Kantas 2009, chapter 4).

    It finds inputs under which the filter is expected to know the state best: a local optimum. A cost or
    gradient that is not finite raises an error; under `jit` the cost is then NaN.

    With `choices` the actions are integers, such as the number of the sensor to read. An evolutionary search
    then takes the place of the gradient: each iteration simulates 16 sequences with common random numbers.

    Args:
        model: The state-space model, whose inputs are the actions.
        actions: The first guess, a pytree of (T, ...) arrays whose integer leaves stay fixed. With
            `to_actions` it is the controls, of any shape.
        key: A JAX key.
        choices: A number k, for actions from 0 to k - 1. Each entry of the integer leaves is then chosen, the
            real leaves stay fixed, and `to_actions` needs no derivative.
        method: The filter. None is a particle filter with 1000 particles and `Pathwise()` gradients; or, with
            `choices`, `sj.Kalman()` if the model is linear and Gaussian.
        quantity: The function of the state whose variance counts. None is the whole state.
        criterion: The cost at step t: the posterior `"variance"`, or minus the mutual `"information"` between
            observation t and the whole state.
        discount: From 0 to 1. The cost at step t has weight `discount`^(T - 1 - t).
        to_actions: A differentiable function from the controls to the T rows of inputs, such as `Observers`.
        state: A filter's state, whose last observation the rows follow. A particle `method` can start from
            any filter's. None starts from the initial distribution.
        num_taken: To plan again within one horizon, pass `state`, the old controls and this number of their
            rows that have been taken. Those stay fixed, and nothing recompiles.
        estimator: `"score"` is the score function estimator (Algorithm 4.1), and `"control_variates"` lowers
            its variance (Algorithm 4.2). `"pathwise"` is reparameterisation, and uses the second for draws,
            such as counts, that have no derivative.
        num_simulations: The gradients, or with `choices` the costs, averaged in each iteration.
        num_iterations: The steps of the search. 0 only evaluates the first guess.
        num_trials: The fresh simulations that give the final cost; at least 2.
        optimizer: An Optax optimiser. None is Adam, with steps scaled to the controls and a cosine decay.
    """
    _layout.check_model(model)
    controls = _data.as_inputs(actions, None)
    if choices is not None:
        choices = check_count("choices", choices)
        controls = _as_choices(controls, choices, optimizer)
    rows = _check_controls(controls, choices, to_actions, state, num_taken)
    if method is None:
        is_exact = choices is not None and (state is None or isinstance(state, GaussianState))
        is_exact = is_exact and structure_of(model, Series(None, rows)).is_linear_gaussian
        method = Kalman() if is_exact else ParticleFilter(1000, gradient=Pathwise())
    method_key(method, key)
    _check_options(method, quantity, criterion, estimator)
    check_optimizer(optimizer)
    check_values("discount", discount, lambda factor: (factor >= 0) & (factor <= 1), "from 0 to 1")
    problem = Problem(
        model=model,
        method=method,
        state=method.init(model) if state is None else state,
        num_taken=jnp.asarray(num_taken, jnp.int32),
        discount=_trees.as_float(discount),
        quantity=quantity,
        criterion=criterion,
        estimator=estimator,
    )
    counts = (
        check_count("num_simulations", num_simulations),
        check_count("num_iterations", num_iterations, minimum=0),
        check_count("num_trials", num_trials, minimum=2),
    )
    if choices is None:
        plan = _optimise(problem, controls, to_actions, optimizer, _random.as_key(key), *counts)
    else:
        plan = _choose(problem, controls, to_actions, choices, _random.as_key(key), *counts)
    if is_concrete(plan):
        _report(problem, plan, key)
    return plan


def _check_options(method: Method, quantity: Any, criterion: str, estimator: str) -> None:
    for name, choice, choices in (("criterion", criterion, Criterion), ("estimator", estimator, Estimator)):
        if choice not in get_args(choices):
            raise ValueError(f"There is no {name} {choice!r}. {suggest(str(choice), get_args(choices))}")
    if quantity is not None and not callable(quantity):
        raise TypeError(
            f"quantity must be a function of the state, such as lambda x: x[0], not {quantity!r}."
        )
    if quantity is not None and criterion == "information":
        raise ValueError(
            'The information is about the whole state. Drop quantity, or use criterion="variance".'
        )
    if criterion == "information" or estimator == "score":
        require_likelihood(method)


def _is_integer(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)


def _as_choices(controls: PyTree, choices: int, optimizer: Any) -> PyTree:
    """The first guess, checked. A single array holds the choices whatever its type."""
    if optimizer is not None:
        raise ValueError("A search among choices follows no gradient. Leave out optimizer.")
    is_single = eqx.is_array(controls)
    free = [controls] if is_single else jax.tree.leaves(eqx.filter(controls, _is_integer))
    if not _trees.size(free):
        raise ValueError("The actions hold no integers to choose. Real numbers stay fixed: write 0 for 0.0.")
    _data.num_steps_of("choices", free)
    for leaf in free:
        requirement = f"a whole number from 0 to {choices - 1}"
        check_values(
            "Each choice", leaf, lambda one: (one >= 0) & (one < choices) & (one % 1 == 0), requirement
        )
    return controls.astype(np.int32) if is_single else controls


def _check_controls(
    controls: PyTree, choices: int | None, to_actions: Any, state: Any, num_taken: ArrayLike
) -> PyTree:
    """Returns the shapes of the actions."""
    free = jax.tree.leaves(eqx.filter(controls, _is_integer if choices else eqx.is_inexact_array))
    if not _trees.size(free):
        raise ValueError(
            "The actions hold no real numbers to change. Integers stay fixed: write 0.0 for 0, or pass "
            "choices=k to choose among the integers from 0 to k - 1."
        )
    for leaf in free:
        check_values("The first guess of the actions", leaf, np.isfinite, "finite")
    if to_actions is not None and not callable(to_actions):
        raise TypeError(f"to_actions must be a function from controls to actions, not {to_actions!r}.")
    actions = controls if to_actions is None else eqx.filter_eval_shape(to_actions, controls)
    num_steps = _data.num_steps_of("actions", actions)
    check_values(
        "num_taken", num_taken, lambda n: (n >= 0) & (n < num_steps) & (n % 1 == 0), f"0 to {num_steps - 1}"
    )
    if state is not None and not isinstance(state, FilterState):
        raise TypeError(f"state must be the `.state` of a filter's result, not a {type(state).__name__}.")
    if is_concrete(num_taken) and np.all(num_taken == 0):
        return actions
    if state is None:
        raise ValueError("num_taken needs state=, the filter's state after the rows that were taken.")
    if any(leaf.shape[:1] != (num_steps,) for leaf in free):
        raise ValueError(
            f"num_taken fixes the first rows of the controls, so each needs {num_steps} rows, but their "
            f"shapes are {_trees.describe(controls)}. Or plan a new horizon from state= alone."
        )
    return actions


@tuned_jit
def _optimise(
    problem: Problem,
    controls: PyTree,
    to_actions: Callable[[PyTree], PyTree] | None,
    optimizer: optax.GradientTransformation | None,
    key: Array,
    num_simulations: int,
    num_iterations: int,
    num_trials: int,
) -> Plan:
    real, fixed = eqx.partition(controls, eqx.is_inexact_array)
    start, units = _trees.flatten(real), _trees.flatten(jax.tree.map(units_of, real))
    taken = _trees.flatten(jax.tree.map(lambda leaf: _in_first_rows(leaf, problem.num_taken), real)) > 0

    def controls_at(vector: Array) -> PyTree:
        return eqx.combine(_trees.unflatten(jnp.where(taken, start, vector), real), fixed)

    def actions_at(vector: Array) -> tuple[PyTree, PyTree]:
        actions = controls_at(vector) if to_actions is None else to_actions(controls_at(vector))
        return eqx.partition(_data.as_inputs(actions, None), eqx.is_inexact_array)

    def estimate(vector: Array, sums: Regression, _: Array, key: Array) -> tuple[Array, Regression, PyTree]:
        moving, pull_back, still = jax.vjp(actions_at, vector, has_aux=True)
        keys = jax.random.split(key, num_simulations)
        gradient, sums, cost = problem.gradient(eqx.combine(moving, still), keys, sums)
        record = {
            "cost": cost,
            "controls": controls_at(vector),
            "gradient": gradient,
            "control_variates": _trees.unflatten(sums.coefficients, moving),
        }
        return pull_back(gradient)[0], sums, record

    search_key, trial_key = _random.split(key)
    sums = Regression(*jnp.zeros((2, _trees.size(actions_at(start)[0]))))
    optimizer = optimizer or relative_adam(start, units, num_iterations, rate=0.15, memory=0.99)
    run = descend(estimate, start, sums, optimizer, num_iterations, search_key)
    actions = eqx.combine(*actions_at(run.answer))
    cost, error, diagnostics = _try_out(problem, actions, trial_key, num_trials)
    cost = jnp.where(run.is_broken, jnp.nan, cost)
    return Plan(
        actions=actions,
        controls=controls_at(run.answer),
        cost=cost,
        standard_error=error,
        converged=run.is_stationary(units, cost),
        trace=run.records,
        diagnostics=diagnostics,
    )


@tuned_jit
def _choose(
    problem: Problem,
    controls: PyTree,
    to_actions: Callable[[PyTree], PyTree] | None,
    choices: int,
    key: Array,
    num_simulations: int,
    num_iterations: int,
    num_trials: int,
) -> Plan:
    free, fixed = eqx.partition(controls, _is_integer)
    row = _trees.take(free, 0)

    def controls_at(sequence: Array) -> PyTree:
        return eqx.combine(_trees.cast_like(_trees.unflatten(sequence, row), row), fixed)

    def actions_at(sequence: Array) -> PyTree:
        own = controls_at(sequence)
        return own if to_actions is None else _data.as_inputs(to_actions(own), None)

    search_key, trial_key = _random.split(key)
    run = search_choices(
        lambda sequence, key: problem.simulate(actions_at(sequence), key).cost.sum(),
        jax.vmap(_trees.flatten)(free).astype(jnp.int32),
        choices,
        problem.num_taken,
        search_key,
        num_simulations=num_simulations,
        num_iterations=num_iterations,
        num_trials=num_trials,
    )
    cost, error, diagnostics = _try_out(problem, actions_at(run.answer), trial_key, num_trials)
    trace = {"cost": run.costs, "controls": jax.vmap(controls_at)(run.leaders)}
    return Plan(
        actions_at(run.answer), controls_at(run.answer), cost, error, run.converged, trace, diagnostics
    )


def _try_out(
    problem: Problem, actions: PyTree, key: Array, count: int
) -> tuple[Array, Array, dict[str, Array]]:
    """The cost on fresh simulations, its standard error, and the plan's diagnostics."""
    stages = lax.map(lambda key: problem.simulate(actions, key), jax.random.split(key, count))
    squared_error, error_of_square = mean_and_error(stages.squared_error.sum(axis=1))
    diagnostics = {"squared_error": squared_error, "squared_error_standard_error": error_of_square}
    return *mean_and_error(stages.cost.sum(axis=1)), diagnostics


def _in_first_rows(leaf: Array, count: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, leaf.shape, 0) < count if leaf.ndim else jnp.array(False)


def _report(problem: Problem, plan: Plan, key: Array) -> None:
    """Raise if the plan is no answer, and warn if its cost flatters it."""
    if not np.isfinite(plan.cost):
        ahead = _trees.slice_rows(plan.actions, int(problem.num_taken))
        # If the model itself gives NaN, this names the method and the step.
        forecast(problem.model, problem.state, _trees.length(ahead), key=key, inputs=ahead)
        raise ValueError(
            "The cost of the schedule, or its gradient, is not finite. Look for a root, a norm or an angle "
            "that is differentiated at zero, in the model, quantity or to_actions, and start elsewhere."
        )
    error = plan.diagnostics["squared_error"] - 3 * plan.diagnostics["squared_error_standard_error"]
    if problem.criterion == "variance" and len(plan.trace["cost"]) and error > 1.5 * plan.cost:
        warn(
            f"Under this plan the filter's variance is {plan.cost:.3g} but its squared error is "
            f"{plan.diagnostics['squared_error']:.3g}, so the plan may exploit the filter's flaws. "
            "Pass a method with more particles.",
            ConvergenceWarning,
        )
