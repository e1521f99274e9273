"""A bootstrap filter on a stochastic SIR model with binomial sub-steps, beside NumPy and pypomp.

Every entrant filters the same simulated counts, so the log-likelihoods must agree. pypomp runs in a process
of its own, from the Python that --pypomp names, and is skipped if that cannot import it.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

import smcjax as sj
from benchmarks._measure import Timing, print_table, timed

CONTACT, RECOVERY, CONCENTRATION, BACKGROUND = 1.9, 0.5, 50.0, 0.1
DAYS, SUBSTEPS = 14, 12
OUTBREAKS = {763: 5, 10_000_000: 1000}  # the population, and how many are infected at the start

Run = tuple[Timing, list[float]]


class OwnSimulator(sj.Model):
    """As a user would write it, with JAX's own keys and loop."""

    population: int = eqx.field(static=True)
    contact: jax.Array = sj.positive(default=CONTACT)
    recovery: jax.Array = sj.positive(default=RECOVERY)

    def initial(self) -> sj.Simulator:
        infected = OUTBREAKS[self.population]
        return sj.Simulator(lambda key: {"S": self.population - infected, "I": infected})

    def transition(self, x: dict, u: None) -> sj.Simulator:
        def substep(x: dict, keys: jax.Array) -> tuple[dict, None]:
            force = self.contact * x["I"] / self.population
            caught = sj.Binomial(x["S"], -jnp.expm1(-force / SUBSTEPS)).sample(keys[0])
            cured = sj.Binomial(x["I"], -jnp.expm1(-self.recovery / SUBSTEPS)).sample(keys[1])
            return {"S": x["S"] - caught, "I": x["I"] + caught - cured}, None

        return sj.Simulator(lambda key: jax.lax.scan(substep, x, jax.random.split(key, (SUBSTEPS, 2)))[0])

    def observation(self, x: dict, u: None) -> sj.NegativeBinomial:
        return sj.NegativeBinomial(x["I"] + BACKGROUND, CONCENTRATION)


class AsFlows(sj.models.Compartments):
    population: int = eqx.field(static=True)
    contact: jax.Array = sj.positive(default=CONTACT)
    recovery: jax.Array = sj.positive(default=RECOVERY)

    def initial_counts(self) -> dict:
        return {"S": self.population - OUTBREAKS[self.population], "I": OUTBREAKS[self.population]}

    def flows(self, x: dict, u: None, t: jax.Array) -> list[sj.models.Flow]:
        force = self.contact * x["I"] / self.population
        return [sj.models.Flow("S", "I", force), sj.models.Flow("I", None, self.recovery)]

    def observation(self, x: dict, u: None) -> sj.NegativeBinomial:
        return sj.NegativeBinomial(x["I"] + BACKGROUND, CONCENTRATION)


def numpy_day(rng: np.random.Generator, population: int, susceptible: Any, infected: Any) -> tuple[Any, Any]:
    for _ in range(SUBSTEPS):
        caught = rng.binomial(susceptible, -np.expm1(infected * (-CONTACT / population / SUBSTEPS)))
        cured = rng.binomial(infected, -np.expm1(-RECOVERY / SUBSTEPS))
        susceptible, infected = susceptible - caught, infected + caught - cured
    return susceptible, infected


def simulate(population: int) -> list[int]:
    rng, reports = np.random.default_rng(0), []
    state = population - OUTBREAKS[population], OUTBREAKS[population]
    for _ in range(DAYS):
        state = numpy_day(rng, population, *state)
        chance = CONCENTRATION / (CONCENTRATION + state[1] + BACKGROUND)
        reports.append(int(rng.negative_binomial(CONCENTRATION, chance)))
    return reports


def numpy_filter(population: int, reports: list[int], particles: int, seed: int) -> float:
    rng, total = np.random.default_rng(seed), 0.0
    infected = np.full(particles, OUTBREAKS[population])
    susceptible = population - infected
    for y in reports:
        susceptible, infected = numpy_day(rng, population, susceptible, infected)
        ratio = (infected + BACKGROUND) / CONCENTRATION
        log_weights = y * np.log(ratio) - (y + CONCENTRATION) * np.log1p(ratio)
        top = log_weights.max()
        cumulative = np.cumsum(np.exp(log_weights - top))
        total += top + np.log(cumulative[-1] / particles)
        total += gammaln(y + CONCENTRATION) - gammaln(CONCENTRATION) - gammaln(y + 1)
        # Systematic resampling, by counting offspring.
        ends = np.floor(cumulative / cumulative[-1] * particles + rng.random()).astype(int)
        offspring = np.diff(ends, prepend=0)
        susceptible, infected = np.repeat(susceptible, offspring), np.repeat(infected, offspring)
    return total


def measure(run: Callable[[int], Any], runs: int) -> Run:
    return timed(lambda: run(0)), [float(run(seed)) for seed in range(runs)]


def ours(model: sj.Model, reports: list[int], particles: int, runs: int) -> Run:
    y, method = np.array([np.nan, *reports]), sj.ParticleFilter(particles)  # the state is known on day 0
    return measure(lambda seed: sj.log_likelihood(model, y, method, key=jax.random.key(seed)), runs)


def pypomp(python: str, population: int, reports: list[int], particles: int, runs: int) -> Run | None:
    if subprocess.run([python, "-c", "import pypomp"], capture_output=True).returncode:
        return None
    job = {
        "population": population,
        "infected": OUTBREAKS[population],
        "y": reports,
        "contact": CONTACT,
        "recovery": RECOVERY,
        "concentration": CONCENTRATION,
        "background": BACKGROUND,
        "substeps": SUBSTEPS,
        "particles": particles,
        "runs": runs,
    }
    command = [python, str(Path(__file__).with_name("_pypomp_filter.py")), json.dumps(job)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    found = json.loads(printed.splitlines()[-1])
    return Timing(found["first"], found["best"]), found["values"]


def compare(population: int, particles: int, runs: int, python: str) -> None:
    reports = simulate(population)
    baseline = measure(lambda seed: numpy_filter(population, reports, particles, seed), runs)
    entrants = {
        "NumPy": baseline,
        "pypomp (approximate draws)": pypomp(python, population, reports, particles, runs),
        "sj.Simulator with sj.Binomial": ours(OwnSimulator(population), reports, particles, runs),
        "sj.models.Compartments": ours(AsFlows(population, num_substeps=SUBSTEPS), reports, particles, runs),
    }
    rows = []
    for name, run in entrants.items():
        if run is not None:
            timing, values = run
            estimate = f"{np.mean(values):.3f} +- {np.std(values, ddof=1) / len(values) ** 0.5:.3f}"
            each = 1e9 * timing.best / (particles * DAYS * SUBSTEPS)
            rows.append([name, each, baseline[0].best / timing.best, timing.first, estimate])
    header = ["filter", "ns for each particle and sub-step", "times NumPy", "first call, s", "log-likelihood"]
    print_table(f"SIR with {population:,} people, {particles:,} particles", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, nargs="+", default=[10_000])
    parser.add_argument("--runs", type=int, default=10, help="of each filter, for its mean log-likelihood")
    parser.add_argument("--pypomp", default=sys.executable, help="a Python that has pypomp")
    options = parser.parse_args()
    for particles in options.particles:
        for population in OUTBREAKS:
            compare(population, particles, options.runs, options.pypomp)


if __name__ == "__main__":
    main()
