"""Where a filter's time goes, by timing its parts alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import smcjax as sj
from benchmarks._measure import print_table, timed
from benchmarks.peers import KEY, TRACKING, VOLATILITY, floor, ours

NUM_STEPS, COUNT = 300, 10_000


def per_step(call: Callable[[], Any]) -> float:
    """Microseconds."""
    return timed(call, repeats=9).best * 1e6 / NUM_STEPS


def looped(function: Callable[[Array], Array], start: Array) -> float:
    return per_step(
        functools.partial(
            jax.jit(lambda x: jax.lax.fori_loop(0, NUM_STEPS, lambda _, x: function(x), x)), start
        )
    )


def filtering(model: sj.Model, threshold: float) -> float:
    y = sj.simulate(model, NUM_STEPS, key=KEY)[1]
    return per_step(functools.partial(ours, model, y, KEY, COUNT, threshold))


def kalman(size: int, seen: int) -> list[list[Any]]:
    generator = np.random.default_rng(0)
    sensor, eye = generator.normal(size=(seen, size)), np.eye(size)
    model = sj.models.LinearGaussian(0.9 * eye, eye, sensor, np.eye(seen), np.zeros(size), eye)
    y = sj.simulate(model, NUM_STEPS, key=KEY)[1]
    factorisations = sum(
        looped(
            lambda x: x + 1e-9 * jnp.linalg.qr(x, mode="r").sum(), jnp.asarray(generator.normal(size=shape))
        )
        for shape in [(2 * size, size), (size + seen, size + seen)]
    )
    return [
        [f"Kalman, {size} entries", per_step(functools.partial(sj.filter, model, y, sj.Kalman()))],
        ["its two QR factorisations alone", factorisations],
    ]


if __name__ == "__main__":
    returns, points = sj.simulate(VOLATILITY, NUM_STEPS, key=KEY)[1], jnp.linspace(1, 2, COUNT)
    rows = [
        ["volatility: the floor", per_step(functools.partial(floor, VOLATILITY, returns, KEY, COUNT))],
        ["with weights, ESS and moments", filtering(VOLATILITY, 0)],
        ["with resampling at every step", filtering(VOLATILITY, 1)],
        ["tracking, with resampling at every step", filtering(TRACKING, 1)],
        ["with no resampling", filtering(TRACKING, 0)],
        ["its arctangent alone", looped(lambda x: jnp.arctan2(x + 1, points), points)],
        *kalman(10, 5),
        *kalman(50, 25),
    ]
    print_table(f"Parts of a step, with {COUNT:,} particles", ["part", "µs"], rows)
