"""Effective posterior draws per second on the volatility model, beside the PMMH of `particles`.

Our times include compiling and a warm-up from a poor start. The peer is spared both: it starts at the
posterior mean, with a random walk scaled to the posterior covariance.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table

# Independent normal priors on the three coordinates: their means, and their standard deviations.
PRIOR = np.array([[0.0, 3.0, -1.5], [2.0, 1.0, 0.5]])


def coordinates(model: sj.models.StochasticVolatility) -> jax.Array:
    return jnp.stack([model.mean, 2 * jnp.arctanh(model.persistence), jnp.log(model.scale)], axis=-1)


def log_prior(model: sj.models.StochasticVolatility) -> jax.Array:
    log_jacobian = -jnp.log(1 - model.persistence**2) - jnp.log(model.scale)
    return sj.Normal(*PRIOR).log_prob(coordinates(model)) + log_jacobian


def row(label: str, draws: np.ndarray, seconds: float) -> list[Any]:
    """From (chain, draw, 3) coordinates."""
    size = float(sj.diagnostics.effective_sample_size(draws).min())
    means = ", ".join(f"{mean:.2f}" for mean in draws.mean(axis=(0, 1)))
    return [label, draws[..., 0].size, means, seconds, round(size), size / seconds]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.posterior", description=__doc__)
    parser.add_argument("--particles-python", help="a Python that has the library particles")
    parser.add_argument("--num-steps", type=int, default=100)
    parser.add_argument("--num-particles", type=int, default=100)
    parser.add_argument("--num-draws", type=int, default=4000, help="for each of our 4 chains")
    parser.add_argument("--peer-seconds", type=float, default=35.0)
    options = parser.parse_args()
    truth = sj.models.StochasticVolatility(-1.0, 0.95, 0.25)
    returns = sj.simulate(truth, options.num_steps, key=jax.random.key(0))[1]

    rows = []
    samplers = {"smcjax, default": None, "smcjax, random walk only": sj.MarginalMetropolis(independent=False)}
    for label, sampler in samplers.items():
        began = time.perf_counter()
        posterior = sj.sample_posterior(
            sj.models.StochasticVolatility(1.0, 0.5, 1.0),
            returns,
            sj.ParticleFilter(options.num_particles),
            log_prior,
            key=jax.random.key(1),
            num_draws=options.num_draws,
            sampler=sampler,
        )
        seconds = time.perf_counter() - began
        draws = np.asarray(coordinates(posterior.draws), float)
        rows.append(row(label, draws, seconds))

    header = ["sampler", "draws", "means of the coordinates", "seconds", "least ESS", "ESS per second"]
    if options.particles_python:
        task = {
            "returns": returns.tolist(),
            "prior": PRIOR.tolist(),
            "num_particles": options.num_particles,
            "start": draws.mean(axis=(0, 1)).tolist(),
            "covariance": np.cov(draws.reshape(-1, 3).T).tolist(),
            "seconds": options.peer_seconds,
        }
        # Isolated mode keeps this folder off the peer's path, where a benchmark could shadow a library.
        command = [options.particles_python, "-I", str(Path(__file__).with_name("_particles_pmmh.py"))]
        found = json.loads(subprocess.check_output(command, input=json.dumps(task), text=True))
        rows.append(row("particles, PMMH", np.array(found["draws"]).T[None], found["seconds"]))
        header, rows = [*header, "ratio"], [[*own, own[-1] / rows[-1][-1]] for own in rows]
    print_table(f"Volatility, {options.num_steps} steps, {options.num_particles} particles", header, rows)


if __name__ == "__main__":
    main()
