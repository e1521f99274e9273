"""Time and memory as particles and steps grow. Each case runs in a process of its own."""

import functools
import json
import subprocess
import sys

import jax
import numpy as np

import smcjax as sj
from benchmarks._measure import peak_megabytes, print_table, timed

MODEL = sj.models.StochasticVolatility(-0.9194, 0.9741, 0.1715)
KEY = jax.random.key(0)
FILTERS = [(10**5, 1000), (10**6, 1000), (10**7, 30), (1000, 10**4), (1000, 10**5), (1000, 10**6)]
GRADIENTS = [(1000, 1000), (10**4, 1000), (10**5, 100), (10**4, 10**4)]


def measure(count: int, num_steps: int, differentiate: bool) -> list[float]:
    y, method = sj.simulate(MODEL, num_steps, key=KEY)[1], sj.ParticleFilter(count)
    repeats = 1 if count * num_steps >= 10**8 else 3
    last_run = {}
    seconds = timed(
        lambda: last_run.update(result=sj.filter(MODEL, y, method, key=KEY)) or last_run, repeats=repeats
    ).best
    if differentiate:
        both = jax.jit(jax.value_and_grad(lambda model, y, key: sj.log_likelihood(model, y, method, key=key)))
        last = timed(functools.partial(both, MODEL, y, KEY), repeats=repeats).best / seconds
    else:
        exact = np.asarray(last_run["result"].log_likelihood_increments, np.float64).sum()
        last = abs(float(last_run["result"].log_likelihood) / exact - 1)
    return [seconds * 1e9 / count / num_steps, round(peak_megabytes()), last]


def in_a_process(*case: int) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.scaling", json.dumps(case)]
    return [*case[:2], *json.loads(subprocess.check_output(command))]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        header = ["particles", "steps", "ns for each particle and step", "peak MB"]
        print_table(
            "Filtering",
            [*header, "relative drift of the total"],
            (in_a_process(*case, False) for case in FILTERS),
        )
        print_table(
            "Gradients",
            [*header, "filter runs for a value and gradient"],
            (in_a_process(*case, True) for case in GRADIENTS),
        )
