"""Policy search beside exact optima: a network on a nonlinear plant, and LQG control through a filter."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from experiments.risk_sensitive import Gain, Plant, quadratic

GRID = np.linspace(-12, 12, 241)


class Ripples(sj.Model):
    """Chaotic when left alone."""

    def initial(self) -> sj.Normal:
        return sj.Normal(0.0, 1.0)

    def transition(self, x: jax.Array, u: jax.Array) -> sj.Normal:
        return sj.Normal(0.5 * x + 3 * jnp.sin(x) + u, 1.5)

    def observation(self, x: jax.Array, u: jax.Array) -> sj.Normal:
        return sj.Normal(x, 1.0)


def ripples_cost(x: Any, u: Any) -> Any:
    return x**2 + 0.1 * u**2


def solve_ripples(choices: np.ndarray, risk: float) -> tuple[float, np.ndarray]:
    """The least cost, and its actions, by value iteration over (state, choice) actions on a grid."""
    means = (0.5 * GRID + 3 * np.sin(GRID))[:, None] + choices
    moves = softmax(-0.5 * ((GRID - GRID[:, None]) / 1.5) ** 2, axis=1)
    value = np.zeros_like(GRID)
    for _ in range(100):
        ahead = np.log(moves @ np.exp(risk * value)) / risk
        totals = ripples_cost(GRID[:, None], choices) + np.interp(means, GRID, ahead)
        cost = totals.min(axis=1)[len(GRID) // 2]
        value = totals.min(axis=1) - cost
    return cost, choices[np.arange(len(GRID)), totals.argmin(axis=1)]


def at_risk(risk: float, settings: Settings, keys: jax.Array, axis: Axes) -> dict[str, Any]:
    """Each learnt policy's cost is computed on the grid, not taken from the simulation."""
    best_cost, best_actions = solve_ripples(np.tile(np.linspace(-15, 15, 1201), (len(GRID), 1)), risk)
    linear = minimize_scalar(lambda gain: solve_ripples(gain * GRID[:, None], risk)[0], bounds=(-1.0, -0.3))
    options = {"risk": risk} | {name: settings[name] for name in ("num_particles", "num_iterations")}

    def learn(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        network = eqx.nn.MLP("scalar", "scalar", settings["width"], 1, jnp.tanh, key=key)
        result = sj.control.risk_sensitive(Ripples(), network, ripples_cost, key=key, **options)
        return jax.vmap(result.policy)(GRID), result.cost

    # In a batch nothing can be raised, so a policy that is refused has an infinite cost instead.
    actions, costs = (np.asarray(part, float) for part in jax.jit(jax.vmap(learn))(keys))
    is_refused = ~np.isfinite(costs)
    actions, costs = actions[~is_refused], costs[~is_refused]
    (line,) = axis.plot(GRID, best_actions, "--", label=f"optimum, risk {risk}")
    axis.plot(GRID, np.transpose(actions), color=line.get_color(), linewidth=0.6)
    return {
        "optimum": best_cost,
        "best_linear": linear.fun,
        "neural": [solve_ripples(own[:, None], risk)[0] for own in actions],
        "neural_as_simulated": costs,
        "num_refused": is_refused.sum(),
    }


def nonlinear(settings: Settings, keys: jax.Array, axis: Axes) -> dict[str, Any]:
    axis.set(xlim=(-9, 9), ylim=(-7, 7), xlabel="state", ylabel="action", title="Nonlinear plant: networks")
    return {f"risk {risk}": at_risk(risk, settings, keys, axis) for risk in settings["risks"]}


def lqg_cost(gain: float, discount: float) -> float:
    """The exact cost of u = gain times the Kalman mean on `Plant`; the average if the discount is 1."""
    predicted, spread, costs = 16.0, 0.0, []
    for _ in range(500):
        filtered = predicted * 9 / (predicted + 9)
        spread = (1.7 + gain) ** 2 * spread + predicted - filtered
        costs.append(2 * (spread + filtered) + gain**2 * spread / 2)
        predicted = 1.7**2 * filtered + 16
    return costs[-1] if discount == 1 else float(np.polyval(costs[::-1], discount))


def learn_gains(method: sj.Method, discount: float, num_iterations: int, keys: jax.Array) -> list[np.ndarray]:
    """For each key the gain, its simulated cost, and its course."""

    def learn(key: jax.Array) -> tuple[jax.Array, ...]:
        result = sj.control.policy_gradient(
            Plant(),
            Gain(0.0),
            quadratic,
            key=key,
            method=method,
            discount=None if discount == 1 else discount,
            num_iterations=num_iterations,
        )
        return result.policy.gain, result.cost, result.trace["parameters"]["gain"]

    return [np.asarray(part, float) for part in jax.jit(jax.vmap(learn))(keys)]


def partially_observed(settings: Settings, keys: jax.Array, axis: Axes) -> dict[str, Any]:
    # A bootstrap filter that once loses this unstable plant never finds it again, and the loop diverges.
    methods = {"kalman": sj.Kalman(), "particle": sj.ParticleFilter(100, proposal=sj.proposals.Linearised())}
    summary = {}
    for discount in settings["discounts"]:
        root = np.sqrt(discount)
        curvature = solve_discrete_are(1.7 * root, root, 4.0, 1.0).item()
        best_gain = -1.7 * discount * curvature / (1 + discount * curvature)
        for name in settings["filters"]:
            gains, costs, courses = learn_gains(methods[name], discount, settings["num_iterations"], keys)
            label = f"{name}, " + ("average" if discount == 1 else f"discount {discount}")
            summary[label] = {
                "lqg_gain": best_gain,
                "lqg_cost": lqg_cost(best_gain, discount),
                "gain": mean_and_error(gains),
                "exact_cost_of_gain": mean_and_error([lqg_cost(gain, discount) for gain in gains]),
                "simulated_cost": mean_and_error(costs),
            }
            axis.plot(courses[0] - best_gain, label=label)
    axis.set(ylim=(-0.3, 0.3), xlabel="iteration", ylabel="gain less LQG's", title="Partial observation")
    return summary


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    keys = jax.random.split(jax.random.key(settings["seed"]), settings["num_trials"])
    problems = {"nonlinear": nonlinear, "partially_observed": partially_observed}
    figure, summary = Figure(figsize=(10, 4), layout="constrained"), {}
    for name, axis in zip(settings["problems"], figure.subplots(1, 2), strict=False):
        summary[name] = problems[name](settings, keys, axis)
        axis.legend()
    figure.savefig(out / "policies.png", dpi=100)
    return summary


if __name__ == "__main__":
    run(experiment)
