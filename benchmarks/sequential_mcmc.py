"""Sequential MCMC on the skewed-t field with counts, beside Riemannian HMC and the bootstrap filter of smcx.

Times leave out compiling. The peer is given about a million particles, which takes some gigabytes.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from benchmarks._measure import peak_megabytes, print_table
from experiments._sensor_grid import DEFAULT, paper_method, trial

SIZE = 144


def peer_filter(model: sj.models.SkewedTField, num_particles: int) -> Callable[..., jax.Array]:
    """It keeps no history, so it gives the mean at the last step alone."""
    import smcx

    lower = jnp.linalg.cholesky(model.dispersion)

    def transition(key: jax.Array, x: jax.Array) -> jax.Array:
        mixing_key, noise_key = jax.random.split(key)
        mixing = model.df / jnp.sum(jax.random.normal(mixing_key, (int(model.df),)) ** 2)
        noise = jax.random.normal(noise_key, (SIZE,)) @ lower.T
        return model.persistence * x + mixing * model.skew + jnp.sqrt(mixing) * noise

    def initial(key: jax.Array, count: int) -> jax.Array:
        return jax.vmap(transition, (0, None))(jax.random.split(key, count), jnp.zeros(SIZE))

    def log_likelihood(y: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(y * model.slope * x - model.base_rate * jnp.exp(model.slope * x))

    def run(y: jax.Array, key: jax.Array) -> jax.Array:
        result = smcx.bootstrap_filter(
            key, initial, transition, log_likelihood, y, num_particles, store_history=False
        )
        return (jax.nn.softmax(result.filtered_log_weights[-1]) @ result.filtered_particles[-1])[None]

    return run


def measure(run: Callable[..., jax.Array], trials: list[Any]) -> tuple[float, float, float | str, float]:
    """Seconds to compile and for a step; the MSE over all the steps, and at the last."""
    start = time.perf_counter()
    compiled = jax.jit(run).lower(*trials[0][1:]).compile()
    ready = time.perf_counter()
    means = np.stack([compiled(y, key) for _, y, key in trials])
    states = np.stack([states for states, _, _ in trials])
    seconds = (time.perf_counter() - ready) / np.prod(states.shape[:2])
    overall = float(np.mean((means - states) ** 2)) if means.shape == states.shape else ""
    return ready - start, float(seconds), overall, float(np.mean((means[:, -1] - states[:, -1]) ** 2))


def report(title: str, rows: dict[str, Any]) -> None:
    """The first row is the default's."""
    unit = next(iter(rows.values()))[1]
    print_table(
        title,
        ["method", "compile s", "s per step", "MSE", "MSE at the last step", "time over the default's"],
        [[name, *row, row[1] / unit] for name, row in rows.items()],
    )


def largest_field() -> None:
    model = sj.models.SkewedTField.on_grid(1024)
    _, y, key = trial(model, 2, 0)
    jax.block_until_ready(sj.filter(model, y, sj.SequentialMCMC(200), key=key))
    print_table(
        "Memory of the whole process",
        ["sensors", "samples", "peak MB"],
        [[1024, 200, round(peak_megabytes())]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2)
    parser.add_argument("--steps", type=int, default=5)
    parser.add_argument("--chain-trials", type=int, default=5, help="for Riemannian HMC")
    parser.add_argument("--allowance", type=float, default=110, help="the peer's time, as a multiple of ours")
    parser.add_argument("--memory", action="store_true", help="measure only the memory at 1024 sensors")
    options = parser.parse_args()
    if options.memory:
        return largest_field()
    # First, and apart: a child process inherits the peak of its parent.
    subprocess.run([sys.executable, "-m", "benchmarks.sequential_mcmc", "--memory"], check=True)
    model = sj.models.SkewedTField.on_grid(SIZE)
    trials = [trial(model, options.steps, number) for number in range(options.trials)]

    def ours(name: str) -> Callable[..., jax.Array]:
        method = paper_method(name, 200, SIZE, constant_metric=False)
        return lambda y, key: sj.filter(model, y, method, key=key).mean

    rows = {"default, 200 samples": measure(ours(DEFAULT), trials)}
    unit = rows["default, 200 samples"][1]
    count = round(20_000 * options.allowance * unit / measure(peer_filter(model, 20_000), trials)[1])
    rows[f"smcx bootstrap, {count:,} particles"] = measure(peer_filter(model, count), trials)
    report(f"{SIZE} sensors, {options.trials} trials of {options.steps} steps", rows)
    trials = [trial(model, options.steps, number) for number in range(options.chain_trials)]
    names = {"default, 200 samples": DEFAULT, "one chain of Riemannian HMC, 200 samples": "SmHMC"}
    rows = {label: measure(ours(name), trials) for label, name in names.items()}
    return report(f"{SIZE} sensors, {len(trials)} trials of {options.steps} steps", rows)


if __name__ == "__main__":
    main()
