"""Risk-sensitive control of a linear plant: Kantas 2009, Figures 5.1 and 5.2 and Table 5.1."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run

TABLE_RISKS = [-0.001, 0.001]
# For each number of particles and each risk: the absolute bias and the total squared error of one run.
# The thesis's sign of the risk is the opposite of ours; these are under ours.
PUBLISHED = {
    100: {-0.001: (0.0263, 0.345), 0.001: (0.0196, 0.313)},
    200: {-0.001: (0.0141, 0.184), 0.001: (0.0102, 0.181)},
    500: {-0.001: (0.0067, 0.163), 0.001: (0.0060, 0.147)},
    1000: {-0.001: (0.0046, 0.123), 0.001: (0.0039, 0.109)},
    2000: {-0.001: (0.0036, 0.097), 0.001: (0.0027, 0.098)},
    5000: {-0.001: (0.0024, 0.081), 0.001: (0.0018, 0.080)},
}


class Plant(sj.Model):
    """Unstable when left alone. Only control through a filter uses the observation."""

    def initial(self) -> sj.Normal:
        return sj.Normal(0.0, 4.0)

    def transition(self, x: jax.Array, u: jax.Array) -> sj.Normal:
        return sj.Normal(1.7 * x + u, 4.0)

    def observation(self, x: jax.Array, u: jax.Array) -> sj.Normal:
        return sj.Normal(x, 3.0)


class Gain(eqx.Module):
    gain: jax.Array = sj.real()

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.gain * x


def quadratic(x: jax.Array, u: jax.Array) -> jax.Array:
    return (4 * x**2 + u**2) / 2


def exact_cost(gain: Any, risk: float) -> Any:
    """From the stable root of P = Q + R F^2 + (H + B F)^2 P / (1 - 16 risk P)."""
    weight = 4 + gain**2
    middle = 1 + 16 * risk * weight - (1.7 + gain) ** 2
    curvature = 2 * weight / (middle + np.sqrt(middle**2 - 64 * risk * weight))
    return -np.log1p(-16 * risk * curvature) / (2 * risk) if risk else 8 * curvature


def exact_gain(risk: float) -> float:
    return minimize_scalar(exact_cost, bounds=(-1.7, -1.25), args=(risk,), options={"xatol": 1e-7}).x


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    key = jax.random.key(settings["seed"])

    def learn(risk: Any, trial: Any, num_particles: int, marginal: bool = False) -> sj.control.PolicyResult:
        return sj.control.risk_sensitive(
            Plant(),
            Gain(settings["marginal_first_gain" if marginal else "first_gain"]),
            quadratic,
            risk=risk,
            key=jax.random.fold_in(key, trial),
            num_particles=num_particles,
            gradient=sj.gradients.Marginal() if marginal else None,
            num_iterations=settings["num_iterations"],
        )

    def learn_batch(risks: list[float], num_trials: int, size: int, marginal: bool = False) -> Any:
        """The (risks, trials) final gains and their courses, from one program."""

        def one(risk: jax.Array, trial: jax.Array) -> tuple[jax.Array, jax.Array]:
            result = learn(risk, trial, size, marginal)
            return result.policy.gain, result.trace["parameters"]["gain"]

        batch = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
        return jax.device_get(batch(np.array(risks), np.arange(num_trials)))

    def errors(risk: float, gains: np.ndarray) -> dict[str, Any]:
        gaps = gains - exact_gain(risk)
        return {"error": mean_and_error(gaps), "worst": np.abs(gaps).max(), "mse": np.mean(gaps**2)}

    def table_of(sizes: list[int], marginal: bool) -> dict[str, Any]:
        return {
            f"{size} particles, risk {risk}": errors(risk, own)
            | {"published_bias_and_total_mse": PUBLISHED.get(size, {}).get(risk)}
            for size in sizes
            for risk, own in zip(
                TABLE_RISKS,
                learn_batch(TABLE_RISKS, settings["table_trials"], size, marginal)[0],
                strict=True,
            )
        }

    count, risks = settings["num_particles"], settings["risks"]
    learnt, courses = learn_batch(risks, settings["num_trials"], count)
    gains = {
        str(risk): {"exact": exact_gain(risk)} | errors(risk, own)
        for risk, own in zip(risks, learnt, strict=True)
    }
    table, marginal = (
        table_of(settings["particle_counts"], False),
        table_of(settings["marginal_counts"], True),
    )
    try:
        excessive = f"answered with cost {learn(settings['excessive_risk'], 0, count).cost}"
    except ValueError as error:
        excessive = str(error)

    figure = Figure(figsize=(10, 4), layout="constrained")
    curves, trace = figure.subplots(1, 2)
    grid = np.linspace(-1.95, -1.05, 100)

    @jax.jit
    def simulated_costs(risk: jax.Array, gains: jax.Array) -> jax.Array:
        options = {"risk": risk, "key": key, "num_iterations": 0}
        return jax.vmap(
            lambda gain: sj.control.risk_sensitive(Plant(), Gain(gain), quadratic, **options).cost
        )(gains)

    for index, risk in enumerate(settings["curve_risks"]):
        curves.plot(grid, exact_cost(grid, risk), color=f"C{index}", label=f"risk {risk}")
        if points := settings["curve_gains"]:
            curves.plot(points, simulated_costs(risk, np.array(points)), "o", color=f"C{index}")
    curves.set(xlabel="gain", ylabel="cost", title="Figure 5.1: exact (lines) and simulated (dots)")
    curves.legend()
    trace.plot(courses[risks.index(0.001), 0] - exact_gain(0.001))
    trace.set_yscale("symlog", linthresh=0.01)
    trace.set(xlabel="iteration", ylabel="gain less the optimum", title="Figure 5.2: risk 0.001")
    figure.savefig(out / "risk_sensitive.png", dpi=100)
    return {"gains": gains, "table_5_1": table, "marginal": marginal, "excessive_risk": excessive}


if __name__ == "__main__":
    run(experiment)
