"""The whole jobs of `benchmarks.accelerator`. `python -m benchmarks._device_jobs JOB TOOL` is one entrant."""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import smcjax as sj
from benchmarks._entrants import serve
from benchmarks._plain import plain_bootstrap, plain_kalman
from experiments import measles, pound_dollar
from smcjax._fused._backends import on_backend
from smcjax._fused._emulator import Emulator

KEY = jax.random.key(0)
VOLATILITY = (-0.9194, 0.9741, 0.1715)  # the maximum of the exact likelihood
START = (0.0, 0.9, 0.3)
DEFAULT, FUSED, XLA, PLAIN, CPU = "default", "fused=True", "fused=False", "plain JAX", "CPU"

# The mean of the first array in a call's result is printed, so that the tools can be seen to agree.
Call = Callable[[], Any]


class Sizes(NamedTuple):
    """How much of each job to run."""

    days: int = 945
    weeks: int = 730
    kalman_steps: int = 10_000
    draws: int = 20_000
    largest: int = 2**20  # of any count of particles or filters
    fit_iterations: int | None = None  # with a limit, a fit also leaves out its standard errors


# For emulation, where the times mean nothing and the answers are the point.
SMALL = Sizes(days=100, weeks=20, kalman_steps=200, draws=400, largest=32, fit_iterations=2)


def returns(sizes: Sizes) -> np.ndarray:
    if "SMCJAX_DATA" in os.environ:
        return pound_dollar.load_returns({"file": "gbp_usd_1981_1985.csv"})[: sizes.days]
    return np.asarray(sj.simulate(sj.models.StochasticVolatility(*VOLATILITY), sizes.days, key=KEY)[1])


def london(sizes: Sizes) -> measles.Town:
    if "SMCJAX_DATA" not in os.environ:
        return measles.simulate_town(sizes.weeks, KEY)
    town = measles.load_london()
    return town._replace(cases=town.cases[: sizes.weeks], times=town.times[: sizes.weeks])


def fused_setting(tool: str) -> bool | None:
    return {FUSED: True, XLA: False}.get(tool)


def for_each_key(function: Callable[[Any, Array], Any], model: Any, count: int) -> Call:
    """One compiled call of `function(model, key)`, with a batch of keys if there are several."""
    if count == 1:
        return functools.partial(jax.jit(function), model, KEY)
    return functools.partial(jax.jit(jax.vmap(function, (None, 0))), model, jax.random.split(KEY, count))


def likelihood(tool: str, sizes: Sizes, particles: int, filters: int = 1, with_score: bool = False) -> Call:
    y, particles = returns(sizes), min(particles, sizes.largest)

    def value(model: Any, key: Array) -> Array:
        if tool == PLAIN:
            return plain_bootstrap(model, y, key, particles)
        return sj.log_likelihood(model, y, sj.ParticleFilter(particles, fused=fused_setting(tool)), key=key)

    model = sj.models.StochasticVolatility(*VOLATILITY)
    return for_each_key(
        jax.value_and_grad(value) if with_score else value, model, min(filters, sizes.largest)
    )


def volatility_fit(method: sj.Method | None, sizes: Sizes) -> Call:
    start, y = sj.models.StochasticVolatility(*START), returns(sizes)
    options = {"max_iterations": sizes.fit_iterations, "standard_errors": sizes.fit_iterations is None}
    return lambda: sj.fit(start, y, method, key=KEY, **options).log_likelihood


def particle_fit(tool: str, sizes: Sizes) -> Call:
    return volatility_fit(sj.ParticleFilter(min(1000, sizes.largest), fused=fused_setting(tool)), sizes)


def level_fit(tool: str, sizes: Sizes) -> Call:
    """A series like the Nile's flows."""
    random = np.random.default_rng(0)
    y = 1100 + np.cumsum(38 * random.normal(size=100)) + 123 * random.normal(size=100)
    return lambda: sj.fit(sj.models.LocalLevel(100.0, 100.0), y).log_likelihood


def posterior(tool: str, sizes: Sizes) -> Call:
    start, y, method = sj.models.StochasticVolatility(*START), returns(sizes), sj.TwistedParticleFilter(4)
    run = functools.partial(sj.sample_posterior, key=KEY, num_draws=sizes.draws // 4)
    return lambda: run(start, y, method, pound_dollar.log_prior).draws.mean


def measles_likelihood(tool: str, sizes: Sizes, particles: int, filters: int) -> Call:
    town, method = london(sizes), sj.ParticleFilter(min(particles, sizes.largest), fused=fused_setting(tool))

    def value(model: Any, key: Array) -> Array:
        return sj.log_likelihood(model, town.cases, method, key=key, inputs=town.times)

    return for_each_key(value, town.model(measles.PUBLISHED), min(filters, sizes.largest))


def kalman(tool: str, sizes: Sizes, series: int) -> Call:
    """In a batch each series is a twentieth as long."""
    eye = np.eye(4, dtype=np.float32)
    F, Q, H, R = 0.8 * eye + 0.1 * np.eye(4, k=2, dtype=np.float32), 0.5 * eye + 0.1, eye[:2], eye[:2, :2]
    model = sj.models.LinearGaussian(F, Q, H, R, np.zeros(4), eye)
    shape = (sizes.kalman_steps,) if series == 1 else (min(series, sizes.largest), sizes.kalman_steps // 20)
    y = np.random.default_rng(0).normal(size=(*shape, 2)).astype(np.float32)

    def run(model: Any, y: Array) -> tuple[Array, Array, Array]:
        if tool == PLAIN:
            return plain_kalman(F, Q, H, R, y)
        result = sj.filter(model, y, sj.Kalman(fused=fused_setting(tool)))
        return result.log_likelihood, result.mean, result.variance

    if tool in (DEFAULT, CPU):  # as a user would call it: outside jit, on data from the host
        return functools.partial(run, model, y)
    return functools.partial(
        jax.jit(run if series == 1 else jax.vmap(run, (None, 0))), model, jax.device_put(y)
    )


def field(method: sj.Method, size: int) -> Call:
    model = sj.models.GaussianField.on_grid(size)
    y = sj.simulate(model, 10, key=KEY)[1]
    return lambda: sj.filter(model, y, method, key=KEY).mean


def flow(tool: str, sizes: Sizes) -> Call:
    return field(sj.ParticleFilter(min(10_000, sizes.largest), proposal=sj.proposals.EDH()), 64)


class Job(NamedTuple):
    title: str
    prepare: Callable[[str, Sizes], Call]
    tools: tuple[str, ...]
    pypomp: tuple[int, int] | None = None  # its particles and filters


def likelihood_job(title: str, tools: tuple[str, ...] = (FUSED, XLA, PLAIN), **settings: Any) -> Job:
    return Job(title, functools.partial(likelihood, **settings), tools)


def measles_job(title: str, particles: int, filters: int) -> Job:
    prepare = functools.partial(measles_likelihood, particles=particles, filters=filters)
    return Job(title, prepare, (FUSED, XLA), (particles, filters))


JOBS = {
    "likelihood": likelihood_job("pound-dollar likelihood, 1024 particles", particles=1024),
    "batch": likelihood_job("1024 such filters", particles=1024, filters=1024),
    "medium": likelihood_job("one filter of 16,000 particles", particles=16_000),
    "large": likelihood_job("one filter of 2^20 particles", particles=2**20),
    "score": likelihood_job("value and score, 1024 particles", (FUSED, XLA), particles=1024, with_score=True),
    "particle-fit": Job("pound-dollar fit by ParticleFilter(1000)", particle_fit, (FUSED, XLA)),
    "measles": measles_job("London measles, 4096 particles", 4096, 1),
    "measles-batch": measles_job("128 measles filters of 1024", 1024, 128),
    "kalman": Job(
        "Kalman, 4 entries, 10,000 steps",
        functools.partial(kalman, series=1),
        (FUSED, XLA, PLAIN, DEFAULT, CPU),
    ),
    "kalman-batch": Job(
        "Kalman, 10,000 series of 500 steps", functools.partial(kalman, series=10_000), (FUSED, XLA, PLAIN)
    ),
    "level-fit": Job("local level fit, 100 steps", level_fit, (DEFAULT, CPU)),
    "laplace-fit": Job(
        "pound-dollar fit by PathLaplace",
        lambda _, sizes: volatility_fit(sj.PathLaplace(), sizes),
        (DEFAULT, CPU),
    ),
    "default-fit": Job(
        "pound-dollar fit with no method", lambda _, sizes: volatility_fit(None, sizes), (DEFAULT, CPU)
    ),
    "posterior": Job("its posterior, 20,000 draws by TwistedParticleFilter(4)", posterior, (DEFAULT, CPU)),
    "flow": Job("EDH, 64 entries, 10,000 particles, 10 steps", flow, (DEFAULT, CPU)),
    "smcmc": Job(
        "sequential MCMC, 144 entries, 200 samples, 10 steps",
        lambda _, sizes: field(sj.SequentialMCMC(200), 144),
        (DEFAULT, CPU),
    ),
}


def main(job: str, tool: str, *flags: str) -> None:
    warnings.simplefilter("ignore")
    is_emulated = "--emulate" in flags
    with on_backend(Emulator()) if is_emulated else contextlib.nullcontext():
        serve(JOBS[job].prepare(tool, SMALL if is_emulated else Sizes()))


if __name__ == "__main__":
    main(*sys.argv[1:])
