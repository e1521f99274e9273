"""Fit an SIR model by iterated filtering from a rough start, with ten keys, and judge each fit independently.

The data, the likelihood that judges, and the search for its maximum are all in NumPy.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import smcjax as sj
from benchmarks._measure import print_table

NAMES = ("infection_rate", "recovery_rate", "reporting_probability", "concentration")
NUM_SUBSTEPS = 12


class Epidemic(NamedTuple):
    population: int
    initial_infected: int
    num_days: int
    truth: tuple[float, ...]
    start: tuple[float, ...]
    num_particles: int


EPIDEMICS = {
    "school": Epidemic(763, 3, 14, (1.8, 0.5, 0.8, 10.0), (4.0, 1.5, 0.4, 2.0), 500),
    "nation": Epidemic(10_000_000, 100, 40, (1.0, 0.5, 0.3, 50.0), (2.0, 0.3, 0.6, 5.0), 200),
}


def advance(
    epidemic: Epidemic, values: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One day of the rows (susceptible, infected, cases)."""
    susceptible, infected, _ = counts
    for _ in range(NUM_SUBSTEPS):
        force = values[0] * infected / epidemic.population
        infections = rng.binomial(susceptible, -np.expm1(-force / NUM_SUBSTEPS))
        recoveries = rng.binomial(infected, -np.expm1(-values[1] / NUM_SUBSTEPS))
        susceptible, infected = susceptible - infections, infected + infections - recoveries
    return np.stack([susceptible, infected, counts[0] - susceptible])


def first_day(epidemic: Epidemic, count: int) -> np.ndarray:
    infected = epidemic.initial_infected
    return np.repeat([[epidemic.population - infected], [infected], [infected]], count, axis=1)


def simulate(epidemic: Epidemic, rng: np.random.Generator) -> np.ndarray:
    values, days = np.array(epidemic.truth), [first_day(epidemic, 1)]
    while len(days) < epidemic.num_days:
        days.append(advance(epidemic, values, days[-1], rng))
    return rng.negative_binomial(values[3], values[3] / (values[3] + values[2] * np.array(days)[:, 2, 0]))


def log_likelihood(
    epidemic: Epidemic, values: np.ndarray, reports: np.ndarray, count: int, rng: np.random.Generator
) -> float:
    """A bootstrap filter with systematic resampling."""
    counts, total = first_day(epidemic, count), 0.0
    for day, report in enumerate(reports):
        counts = advance(epidemic, values, counts, rng) if day else counts
        weights = stats.nbinom.pmf(report, values[3], values[3] / (values[3] + values[2] * counts[2]))
        if not weights.sum() > 0:
            return -np.inf
        total += np.log(weights.mean())
        points = (np.arange(count) + rng.uniform()) / count * weights.sum()
        counts = counts[:, np.minimum(np.searchsorted(weights.cumsum(), points), count - 1)]
    return total


def search(epidemic: Epidemic, reports: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An evolution strategy from the true values, with more particles as it closes in."""

    def values_at(point: np.ndarray) -> np.ndarray:
        return np.where(np.arange(4) == 2, special.expit(point), np.exp(point))

    truth = np.array(epidemic.truth)
    centre, covariance = np.log(truth / [1, 1, 1 - truth[2], 1]), np.diag([0.05, 0.05, 0.3, 0.5]) ** 2
    for count in [3 * epidemic.num_particles // 5] * 16 + [3 * epidemic.num_particles] * 6:
        points = rng.multivariate_normal(centre, covariance, 40)
        heights = [log_likelihood(epidemic, values_at(point), reports, count, rng) for point in points]
        steps = points[np.argsort(heights)[-10:]] - centre
        centre, covariance = centre + steps.mean(axis=0), (covariance + steps.T @ steps / len(steps)) / 2
    return values_at(centre)


def main(name: str, seeds: list[int], known: list[float] | None) -> None:
    epidemic, rng = EPIDEMICS[name], np.random.default_rng(0)
    reports = simulate(epidemic, rng)

    def judge(values: np.ndarray, *stream: int) -> float:
        return log_likelihood(epidemic, values, reports, 20_000, np.random.default_rng(stream))

    best = np.array(known) if known else search(epidemic, reports, rng)
    runs = [judge(best, 1, run) for run in range(4)]
    maximum, rows = np.mean(runs), []
    print(f"Maximum {maximum:.2f} at {best.round(5)}; one judging run has s.d. {np.std(runs, ddof=1):.2f}.")
    print(f"The start has log-likelihood {judge(np.array(epidemic.start), 2):.0f}.", flush=True)
    sizes = {"population": epidemic.population, "initial_infected": epidemic.initial_infected}
    start = sj.models.SIR(*epidemic.start, **sizes, num_substeps=NUM_SUBSTEPS)
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=sj.SmcjaxWarning):
            method, key = sj.ParticleFilter(epidemic.num_particles), jax.random.key(seed)
            fit = sj.fit(start, reports, method, key=key, optimizer=sj.IteratedFiltering())
        shortfall = maximum - judge(np.array([getattr(fit.model, name) for name in NAMES], float), 3, seed)
        reported = f"{fit.log_likelihood:.2f} ± {fit.log_likelihood_error:.2f}"
        rows.append([seed, bool(fit.converged), int(fit.num_iterations), reported, f"{shortfall:.2f}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["key", "converged", "passes", "log-likelihood reported", "below the maximum"]
    print_table(f"{epidemic.population:,} people, {epidemic.num_particles} particles", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epidemic", choices=EPIDEMICS, nargs="+", default=list(EPIDEMICS))
    parser.add_argument("--keys", type=int, nargs="+", default=list(range(10)))
    parser.add_argument("--maximum-at", type=float, nargs=4, help="from an earlier run, to skip the search")
    arguments = parser.parse_args()
    for chosen in arguments.epidemic:
        main(chosen, arguments.keys, arguments.maximum_at)
