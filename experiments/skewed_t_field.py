"""Septier and Peters' Tables III and IV and Figures 2 and 7: a skewed-t field seen through Poisson counts."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, run
from experiments._sensor_grid import (
    add_relative_mse,
    batch_size_of,
    filter_trials,
    paper_method,
    plot_by_size,
    plot_maps,
    run_table,
    simulate_trials,
    summarise,
)

SIZES = (144, 400, 1024)
MSE = {
    "SIR": (4.95, 8.87, 12.17),
    "SIR-RM1": (0.88, 1.13, 2.74),
    "SIR-RM2": (0.66, 0.82, 1.62),
    "SIR-RM3": (0.65, 0.68, 1.36),
    "Block SIR": (1.29, 1.48, 1.55),
    "SMCMC-Prior": (1.68, 3.35, 5.23),
    "Simplified SmMALA": (0.61, 0.79, 0.91),
    "SmMALA": (0.60, 0.76, 0.88),
    "SHMC": (0.63, 0.69, 0.77),
    "SmHMC": (0.55, 0.58, 0.65),
}
# The least, median, mean and largest over the sensors.
CHAIN_ESS = {
    "SMCMC-Prior": {144: (3, 8, 9, 31), 400: (2, 5, 6, 27)},
    "Simplified SmMALA": {144: (4, 13, 14, 32), 400: (4, 10, 11, 32)},
    "SmMALA": {144: (5, 17, 18, 35), 400: (4, 11, 12, 34)},
    "SHMC": {144: (7, 26, 33, 124), 400: (4, 19, 20, 110)},
    "SmHMC": {144: (30, 98, 97, 165), 400: (29, 93, 94, 160)},
}
PUBLISHED = {
    name: {
        size: {"mse": error, "chain_ess": CHAIN_ESS.get(name, {}).get(size)}
        for size, error in zip(SIZES, errors, strict=True)
    }
    for name, errors in MSE.items()
}


def draw_family(path: Path) -> dict[str, Any]:
    """Figure 2: three members of the generalised hyperbolic family, with each one's mass in the picture."""
    dispersion = jnp.array([[1.0, 0.2], [0.2, 1.0]])
    laws = {
        "nearly normal: df = 1000": sj.SkewedT(1000.0, 0.0, dispersion),
        "Student t: df = 3": sj.SkewedT(3.0, 0.0, dispersion),
        "skewed t: df = 3, skew 2": sj.SkewedT(3.0, 0.0, dispersion, 2.0),
    }
    line, spacing = np.linspace(-5, 10, 121, retstep=True)
    points = np.stack(np.meshgrid(line, line), axis=-1)
    density_of = eqx.filter_jit(lambda law: jnp.exp(jax.vmap(jax.vmap(law.log_prob))(points)))
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    masses = {}
    for axis, (name, law) in zip(figure.subplots(1, 3, sharey=True), laws.items(), strict=True):
        density = np.asarray(density_of(law))
        axis.contour(
            line, line, np.log10(density + 1e-30), levels=np.arange(-3, -0.9, 0.25), linestyles="solid"
        )
        axis.set(title=name, aspect="equal")
        masses[name] = density.sum() * spacing**2
    figure.savefig(path, dpi=85)
    return masses


def draw_posteriors(settings: Settings, path: Path) -> dict[str, Any]:
    """Figure 7: maps of the first trial, and of each method's posterior mean and variance."""
    part = settings["maps"]
    model, steps = sj.models.SkewedTField.on_grid(part["sensors"]), np.array(part["steps"]) - 1
    trials = simulate_trials(model, settings["num_steps"], 1)
    states = np.asarray(trials.states)[0, steps]
    found = {}
    for name in part["methods"]:
        method = paper_method(name, settings["num_samples"], part["sensors"], constant_metric=False)
        runs = filter_trials(model, method, trials, 1)
        found[name] = runs.mean[0, steps], runs.variance[0, steps]

    # Each step has a column of means and one of variances. The state's own row has no variance.
    pairs = {"state": (states, np.full_like(states, np.nan))} | found
    rows = {name: np.stack(pair, axis=1).reshape(2 * len(steps), -1) for name, pair in pairs.items()}
    first_variances = next(iter(found.values()))[1]
    titles, scales = [], []
    for step, state, variance in zip(steps, states, first_variances, strict=True):
        titles += [f"mean, n = {step + 1}", "variance"]
        scales += [(state.min(), state.max()), (0.0, variance.max())]
    plot_maps(rows, titles, scales, path)
    return {
        name: {"squared_error": np.mean((mean - states) ** 2), "posterior_variance": variance.mean()}
        for name, (mean, variance) in found.items()
    }


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    def cell(name: str, size: int, num_trials: int) -> dict[str, Any]:
        model = sj.models.SkewedTField.on_grid(size)
        trials = simulate_trials(model, settings["num_steps"], num_trials)
        method = paper_method(name, settings["num_samples"], size, constant_metric=False)
        return summarise(filter_trials(model, method, trials, batch_size_of(name, settings)), trials)

    table = run_table(settings["errors"], cell, PUBLISHED)
    add_relative_mse(table)
    title = "Skewed-t field with Poisson counts"
    plot_by_size(table, "mse", "mean squared error", title, out / "skewed-t-field.png")
    return {
        "errors": table,
        "family": draw_family(out / "hyperbolic-family.png"),
        "maps": draw_posteriors(settings, out / "skewed-t-maps.png"),
    }


if __name__ == "__main__":
    run(experiment)
