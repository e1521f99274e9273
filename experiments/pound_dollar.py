"""The posterior of the stochastic volatility model on daily pound-dollar returns, 1981 to 1985.

Kim, Shephard and Chib 1998, Stochastic Volatility: Likelihood Inference and Comparison with ARCH Models.
It reads the returns from the folder that SMCJAX_DATA names (see docs/data.md); `--quick` simulates some.
"""

import math
import os
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import beta
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, run

# They report exp(mean / 2) in place of the mean.
PUBLISHED = {"mean": 2 * math.log(0.64733), "persistence": 0.97779, "scale": 0.15850}


def log_prior(model: sj.models.StochasticVolatility) -> jax.Array:
    """(persistence + 1) / 2 ~ Beta(20, 1.5), scale^2 ~ InverseGamma(2.5, 0.025), and a flat mean."""
    of_variance = -3.5 * jnp.log(model.scale**2) - 0.025 / model.scale**2
    return beta.logpdf((model.persistence + 1) / 2, 20, 1.5) + of_variance + jnp.log(2 * model.scale)


def load_returns(settings: Settings) -> np.ndarray:
    if "simulated_steps" in settings:
        return np.random.default_rng(settings["seed"]).standard_t(5, settings["simulated_steps"])
    path = Path(os.environ.get("SMCJAX_DATA", "."), settings["file"])
    if not path.is_file():
        sys.exit(f"{path} is missing. Set SMCJAX_DATA to the folder of data sets in docs/data.md.")
    returns = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
    return returns - returns.mean()


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    posterior = sj.sample_posterior(
        sj.models.StochasticVolatility(**settings["start"]),
        load_returns(settings),
        sj.ParticleFilter(settings["num_particles"]),
        log_prior,
        key=jax.random.key(settings["seed"]),
        num_chains=settings["num_chains"],
        num_warmup=settings["num_warmup"],
        num_draws=settings["num_draws"],
    )
    table = posterior.summary()
    figure = Figure(figsize=(8, 5), layout="constrained")
    rows = figure.subplots(3, 2, width_ratios=[3, 1], sharey="row", sharex=False)
    for (trace, density), (name, published) in zip(rows, PUBLISHED.items(), strict=True):
        row, draws = table[name], np.asarray(posterior.parameters[name])
        row["published"] = published
        row["gap_in_standard_deviations"] = (row["mean"] - published) / row["standard_deviation"]
        trace.plot(draws.T, linewidth=0.4, alpha=0.7)
        trace.set_ylabel(name)
        density.hist(draws.ravel(), bins=60, orientation="horizontal", color="0.6")
        density.axhline(published, color="black", linestyle="--", label="published mean")
        density.set_xticks([])
    rows[-1, 0].set_xlabel("draw")
    rows[0, 1].legend(fontsize=8)
    figure.savefig(out / "posterior.png", dpi=80)
    return {
        "posterior": table,
        "acceptance": posterior.acceptance.mean(),
        "log_likelihood_variance": posterior.log_likelihood_variance,
        "suggested_num_particles": posterior.suggested_num_particles,
    }


if __name__ == "__main__":
    run(experiment)
