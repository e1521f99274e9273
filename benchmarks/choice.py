"""The automatic choice beside methods picked by hand: the time to a log-likelihood of equal accuracy.

    python -m benchmarks.choice [part of a model's name ...]

An exact method is scored by its seconds. A random one is scored by its mean squared error times its seconds,
which hardly depends on the number of particles. The error is taken about the most precise method's value, so
a filter that has collapsed cannot win by a small variance. Beside an exact method, a random one is charged
for a standard error of 0.1. The pilot is timed apart, once compiled: a model and its data pay for it once.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table
from smcjax import models
from smcjax.models import Flow

NUM_RUNS = 32
ACCURACY = 0.1
BOOTSTRAP = {"ParticleFilter(1000)": sj.ParticleFilter(1000)}
TWISTED = {"TwistedParticleFilter(100)": sj.TwistedParticleFilter(100)}
KALMAN = {"Kalman()": sj.Kalman()}


class Regimes(sj.Model):
    stay: jax.Array = sj.interval(0, 1)

    def initial(self) -> sj.Distribution:
        return sj.Categorical(jnp.ones(3) / 3)

    def transition(self, x: Any, u: None) -> sj.Distribution:
        return sj.Categorical(jnp.where(jnp.arange(3) == x, self.stay, (1 - self.stay) / 2))

    def observation(self, x: Any, u: None) -> sj.Distribution:
        return sj.Poisson(jnp.array([1.0, 4.0, 12.0])[x])


class Threshold(sj.Model):
    scale: jax.Array = sj.positive()

    def initial(self) -> sj.Distribution:
        return sj.Normal(0.0, 1.0)

    def transition(self, x: Any, u: None) -> sj.Distribution:
        return sj.Normal(jnp.where(x > 0, 0.9 * x - 1, 0.5 * x + 1), self.scale)

    def observation(self, x: Any, u: None) -> sj.Distribution:
        return sj.Normal(x, 1.0)


class SEIR(models.Compartments):
    contact: jax.Array = sj.positive()

    def initial_counts(self) -> dict[str, int]:
        return {"S": 5000, "E": 20, "I": 10, "R": 0, "cases": 0}

    def flows(self, x: Any, u: None, t: jax.Array) -> list[Flow]:
        return [
            Flow("S", "E", self.contact * x["I"] / 5030),
            Flow("E", "I", 0.3, counter="cases"),
            Flow("I", "R", 0.2),
        ]

    def observation(self, x: Any, u: None) -> sj.Distribution:
        return sj.Poisson(0.5 * x["cases"] + 0.5)


class Case(NamedTuple):
    name: str
    model: sj.Model
    num_steps: int
    by_hand: dict[str, sj.Method]
    inputs: Any = None


def cases() -> Iterator[Case]:
    eye, target = np.eye(3), models.JumpMarkovTarget(0.5, 5.0, 0.9, [0, 10, 0, 0], 2.0)
    unscented = {"UnscentedKalman()": sj.UnscentedKalman()}
    yield Case("LocalLevel", models.LocalLevel(1, 4, 0, 10), 100, KALMAN | BOOTSTRAP)
    yield Case(
        "LinearGaussian",
        models.LinearGaussian(0.8 * eye, eye, eye[:2], eye[:2, :2], np.zeros(3), eye),
        200,
        KALMAN,
    )
    yield Case("ConstantVelocity", models.ConstantVelocity(0.5), 200, KALMAN | unscented)
    yield Case("SARIMA", models.SARIMA(variance=1.0, ar=[0.6], ma=[0.3], diffuse=False), 200, KALMAN)
    yield Case(
        "Structural",
        models.Structural(level_variance=0.1, observation_variance=1.0, diffuse=False),
        200,
        KALMAN,
    )
    yield Case("GaussianField", models.GaussianField.on_grid(25), 20, KALMAN)
    yield Case("hidden Markov", Regimes(0.9), 300, {"FiniteState()": sj.FiniteState()} | BOOTSTRAP)
    yield Case("StochasticVolatility", models.StochasticVolatility(-1, 0.95, 0.3), 500, TWISTED | BOOTSTRAP)
    yield Case("threshold", Threshold(0.5), 200, BOOTSTRAP)
    yield Case(
        "JumpMarkovTarget", target, 50, {"RaoBlackwellised(200)": sj.RaoBlackwellised(200)} | BOOTSTRAP
    )
    observers = np.tile([[50.0, -250.0], [300.0, 200.0]], (30, 1, 1))
    yield Case("BearingsOnly", models.BearingsOnly(target, 0.05), 30, BOOTSTRAP, observers)
    yield Case(
        "BearingsRange",
        models.BearingsRange(0.3, 0.02, 5.0, [500, 2, 500, -1], [10, 1, 10, 1]),
        50,
        TWISTED | BOOTSTRAP,
    )
    yield Case("DoubleWell", models.DoubleWell(), 50, TWISTED | BOOTSTRAP)
    yield Case("TemperatureField", models.TemperatureField([1.0, 0.5], 2.0), 20, TWISTED | BOOTSTRAP)
    yield Case("SkewedTField", models.SkewedTField.on_grid(4), 10, TWISTED | BOOTSTRAP)
    yield Case("SIR", models.SIR(0.5, 0.2, 0.5, population=5000), 40, BOOTSTRAP)
    yield Case("Compartments", SEIR(0.6), 40, BOOTSTRAP)


class Runs(NamedTuple):
    values: np.ndarray
    seconds: float
    is_random: bool


def repeat(call: Callable[[jax.Array], jax.Array], is_random: bool) -> Runs:
    keys = list(jax.random.split(jax.random.key(1), NUM_RUNS))
    call(keys[0])
    values, seconds = [], []
    for key in keys:
        start = time.perf_counter()
        values.append(float(call(key)))
        seconds.append(time.perf_counter() - start)
    return Runs(np.array(values), float(np.median(seconds)), is_random)


def row(case: Case) -> list[Any]:
    model, inputs = case.model, case.inputs
    y, other = (
        np.asarray(sj.simulate(model, case.num_steps, key=jax.random.key(seed), inputs=inputs)[1])
        for seed in (0, 1)
    )
    sj.choose_method(model, other, inputs, purpose="log_likelihood")  # compiles the pilot
    start = time.perf_counter()
    chosen = sj.choose_method(model, y, inputs, purpose="log_likelihood")
    choosing = time.perf_counter() - start

    def measure(method: sj.Method | None) -> Runs:
        return repeat(
            lambda key: sj.log_likelihood(model, y, method, key=key, inputs=inputs),
            (method or chosen).is_random,
        )

    automatic, by_hand = measure(None), {name: measure(method) for name, method in case.by_hand.items()}
    everything = [automatic, *by_hand.values()]
    # An unbiased likelihood's logarithm is low by about half its variance.
    best = max(everything, key=lambda runs: runs.values.mean() - 3 * runs.values.std())
    truth, has_exact = (
        best.values.mean() + best.values.var() / 2,
        not all(one.is_random for one in everything),
    )

    def score(runs: Runs) -> float:
        error = np.nan_to_num(np.mean((runs.values - truth) ** 2), nan=math.inf) if runs.is_random else 0.0
        return float(runs.seconds * (max(error / ACCURACY**2, 1) if has_exact else error))

    name = min(by_hand, key=lambda name: score(by_hand[name]))
    own, rival = score(automatic), score(by_hand[name])
    return [case.name, str(chosen).partition(": ")[0], choosing, own, name, rival, own / rival]


def main() -> None:
    warnings.simplefilter("ignore", sj.WeightCollapseWarning)  # some of the rivals do collapse
    wanted = [case for case in cases() if any(word in case.name for word in sys.argv[1:] or [""])]
    header = ["model", "choice", "choosing, s", "its score", "best by hand", "its score", "ratio"]
    print_table("Seconds if exact, else squared error x seconds", header, map(row, wanted))


if __name__ == "__main__":
    main()
