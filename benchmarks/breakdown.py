"""Where a filter's time goes, by timing its parts alone."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import smcjax as sj
from benchmarks._measure import print_table, timed
from benchmarks.kalman import random_model
from benchmarks.peers import KEY, TRACKING, VOLATILITY, floor, ours
from smcjax._numerics._angles import bearing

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
    model, eye = random_model(size, seen), jnp.eye(size + seen)
    y = sj.simulate(model, NUM_STEPS, key=KEY)[1]
    return [
        [f"Kalman, {size} entries", per_step(functools.partial(sj.filter, model, y, sj.Kalman()))],
        ["its Cholesky factorisation alone", looped(jnp.linalg.cholesky, eye)],
    ]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The weights collapsed")  # as they must, with no resampling
    returns, points = sj.simulate(VOLATILITY, NUM_STEPS, key=KEY)[1], jnp.linspace(1, 2, COUNT)
    rows = [
        ["volatility: the floor", per_step(functools.partial(floor, VOLATILITY, returns, KEY, COUNT))],
        ["with weights, ESS and moments", filtering(VOLATILITY, 0)],
        ["with resampling at every step", filtering(VOLATILITY, 1)],
        ["tracking, with resampling at every step", filtering(TRACKING, 1)],
        ["with no resampling", filtering(TRACKING, 0)],
        ["its arctangent alone", looped(lambda x: bearing(points, x + 1), points)],
        *kalman(50, 25),
    ]
    print_table(f"Parts of a step, with {COUNT:,} particles", ["part", "µs"], rows)
