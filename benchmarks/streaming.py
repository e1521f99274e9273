"""The cost of one call of `method.step` from a Python loop, beside that of the same call under `jax.jit`.

python -m benchmarks.streaming
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import smcjax as sj

NUM_STEPS, NUM_ROUNDS = 200, 30


def microseconds(step: Callable[..., Any], state: Any, observations: np.ndarray) -> float:
    """For each step of a loop that waits for each estimate, as a controller must."""
    start = time.perf_counter()
    for y in observations:
        state, estimate = step(state, y)
        estimate.mean.block_until_ready()
    return (time.perf_counter() - start) / len(observations) * 1e6


def compare(model: sj.Model, method: sj.Method, observations: np.ndarray) -> np.ndarray:
    """The median times of the plain call, the jitted one, and one with the model and key compiled in."""
    key, jitted_step = jax.random.key(0), jax.jit(method.step)

    def plain(state: Any, y: np.ndarray) -> Any:
        return method.step(model, state, y, key=key)

    def jitted(state: Any, y: np.ndarray) -> Any:
        return jitted_step(model, state, y, key=key)

    steps, state = (plain, jitted, jax.jit(plain)), method.init(model)
    times = [[microseconds(step, state, observations) for step in steps] for _ in range(NUM_ROUNDS)]
    return np.median(times, axis=0)


def main() -> None:
    model = sj.models.LinearGaussian(0.9 * np.eye(4), np.eye(4), np.eye(4)[:2], np.eye(2), 0.0, np.eye(4))
    observations = np.asarray(sj.simulate(model, NUM_STEPS, key=jax.random.key(1))[1])
    print("| method | plain, µs | `jax.jit(method.step)` | with the model compiled in |\n|---|---|---|---|")
    methods = {"Kalman()": sj.Kalman()} | {f"ParticleFilter({n})": sj.ParticleFilter(n) for n in (100, 1000)}
    for name, method in methods.items():
        plain, *others = compare(model, method, observations)
        print(f"| `{name}` | {plain:.0f} |", *(f"{other:.0f} ({plain / other:.2f}) |" for other in others))


if __name__ == "__main__":
    main()
