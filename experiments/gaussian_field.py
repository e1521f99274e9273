"""Septier and Peters' Tables I and II and Figure 4: a Gaussian field, beside the Kalman filter."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from experiments._runner import Settings, run
from experiments._sensor_grid import (
    Table,
    batch_size_of,
    filter_trials,
    paper_method,
    plot_by_size,
    run_table,
    simulate_trials,
    summarise,
)

LOG_RELATIVE_MSE = {
    "SmHMC": {144: 0.20, 400: 0.21},
    "SIR-RM1": {144: 0.71, 400: 1.34},
    "SIR-RM2": {144: 0.28, 400: 0.62},
    "SIR-RM3": {144: 0.25, 400: 0.26},
}
# The least, median, mean and largest over the sensors, of 500 samples.
CHAIN_ESS = {
    "SMCMC-Prior": {144: (3, 8, 9, 31)},
    "SmMALA": {144: (15, 47, 48, 86)},
    "SHMC": {144: (26, 80, 80, 141)},
    "SmHMC": {144: (42, 128, 130, 243)},
}


class Scattered(sj.Model):
    """The same field as a user would write it, with sensors anywhere."""

    positions: jax.Array

    def spread(self) -> jax.Array:
        squared = jnp.sum((self.positions[:, None] - self.positions[None]) ** 2, axis=-1)
        return 3 * jnp.exp(-squared / 20) + 0.01 * jnp.eye(len(squared))

    def initial(self) -> sj.MultivariateNormal:
        return sj.MultivariateNormal(0.0, self.spread())

    def transition(self, x: jax.Array, u: None) -> sj.MultivariateNormal:
        return sj.MultivariateNormal(0.9 * x, self.spread())

    def observation(self, x: jax.Array, u: None) -> sj.Normal:
        return sj.Normal(x, jnp.sqrt(2.0))


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    def field(size: int, scattered: bool) -> sj.Model:
        if scattered:
            return Scattered(jnp.asarray(np.random.default_rng(0).uniform(0, size**0.5, (size, 2))))
        return sj.models.GaussianField.on_grid(size)

    def table(part: str, published: Table, num_samples: int) -> Table:
        def cell(name: str, size: int, num_trials: int) -> dict[str, Any]:
            model = field(size, part == "scattered")
            trials = simulate_trials(model, settings["num_steps"], num_trials)
            method = paper_method(name, num_samples, size, constant_metric=True)
            runs = filter_trials(model, method, trials, batch_size_of(name, settings))
            return summarise(runs, trials, filter_trials(model, sj.Kalman(), trials, num_trials))

        return run_table(settings[part], cell, published)

    summary = {
        "errors": table("errors", LOG_RELATIVE_MSE, settings["num_samples"]),
        "scattered": table("scattered", {}, settings["num_samples"]),
        "mixing": table("mixing", CHAIN_ESS, settings["mixing_samples"]),
    }
    label = "log of the MSE relative to Kalman's"
    plot_by_size(summary["errors"], "log_relative_mse", label, "Gaussian field", out / "gaussian-field.png")
    return summary


if __name__ == "__main__":
    run(experiment)
