"""Error against time for every high-dimensional method, on the same trials of one field."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table
from experiments._sensor_grid import trial
from smcjax import kernels, proposals

FIELDS = {"gaussian": sj.models.GaussianField, "skewed-t": sj.models.SkewedTField}
NUM_STEPS = 10


def methods(is_linear: bool) -> dict[str, Any]:
    """The first is the baseline. Those that expand the observation for each particle need it to be linear."""
    chains = {"proposal": proposals.EDH(), "num_chains": 500, "num_warmup": 2}
    shared = {
        "SequentialMCMC(200)": sj.SequentialMCMC(200),
        "SequentialMCMC(2000), EDH, ZigZag": sj.SequentialMCMC(
            2000, kernel=kernels.ZigZag(num_moves=2), **chains
        ),
        "SequentialMCMC(2000), EDH, BouncyParticle": sj.SequentialMCMC(
            2000, kernel=kernels.BouncyParticle(num_moves=2), **chains
        ),
        "ParticleFilter(200), HMC move": sj.ParticleFilter(200, move=kernels.HMC()),
        "ParticleFilter(200), EDH": sj.ParticleFilter(200, proposal=proposals.EDH()),
        "ParticleFilter(10_000)": sj.ParticleFilter(10_000),
        "FlowFilter(200)": sj.FlowFilter(200),
        "BlockParticleFilter(200)": sj.BlockParticleFilter(200),
        "EnsembleKalman(200)": sj.EnsembleKalman(200),
        "UnscentedKalman()": sj.UnscentedKalman(),
    }
    if not is_linear:
        return shared | {"Kalman()": sj.Kalman()}
    adapted = sj.ParticleFilter(
        200, proposal=proposals.Linearised(), look_ahead=proposals.linearised_look_ahead
    )
    return (
        {"Kalman()": sj.Kalman()}
        | shared
        | {
            "ParticleFilter(200), LEDH": sj.ParticleFilter(200, proposal=proposals.LEDH()),
            "ParticleFilter(200), Linearised, look-ahead": adapted,
        }
    )


def measure(model: sj.Model, method: Any, num_trials: int) -> tuple[float, float]:
    """The MSE, and the median seconds of a step. The trials run in turn, and the first is not timed."""
    errors, seconds = [], []
    for number in range(num_trials):
        states, observations, key = trial(model, NUM_STEPS, number)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The weights collapsed")
            result = jax.block_until_ready(sj.filter(model, observations, method, key=key, history=True))
        seconds.append((time.perf_counter() - start) / NUM_STEPS)
        errors.append(np.mean((result.mean - states) ** 2))
    return float(np.mean(errors)), float(np.median(seconds[1:]))


def rows(model: sj.Model, chosen: dict[str, Any], num_trials: int) -> Iterator[list[Any]]:
    baseline = None
    for name, method in chosen.items():
        error, seconds = measure(model, method, num_trials)
        baseline = baseline or error
        likelihood = "yes" if method.has_likelihood else "no"
        yield [name, error, error / baseline, 1000 * seconds, likelihood]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.error_against_time", description=__doc__)
    parser.add_argument("--field", choices=FIELDS, default="gaussian", help="skewed-t takes some minutes")
    parser.add_argument("--sensors", type=int, default=144, help="a square number")
    parser.add_argument("--trials", type=int, default=4, help="at least 2, since the first is not timed")
    options = parser.parse_args()
    if options.trials < 2:
        parser.error("--trials must be at least 2")
    print_table(
        f"The {options.field} field, d = {options.sensors}, {options.trials} trials of {NUM_STEPS} steps",
        ["method", "MSE", "over the first row's", "ms a step", "likelihood"],
        rows(
            FIELDS[options.field].on_grid(options.sensors),
            methods(options.field == "gaussian"),
            options.trials,
        ),
    )
