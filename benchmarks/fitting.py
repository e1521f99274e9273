"""Fit the pound-dollar volatility model with the defaults, and judge each fit by the exact likelihood."""

import argparse
import time
from pathlib import Path

import jax
import pandas as pd

import smcjax as sj
from benchmarks._measure import print_table
from tests.reference import exact_volatility

STARTS = [(1.0, 0.3, 1.0), (-3.0, 0.0, 0.05), (0.0, 0.5, 0.5)]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="gbp_usd_1981_1985.csv; see docs/data.md")
    returns = pd.read_csv(parser.parse_args().data)["return_pct"].to_numpy()
    returns, rows = returns - returns.mean(), []
    for seed, start in enumerate(STARTS):
        began = time.perf_counter()
        result = sj.fit(
            sj.models.StochasticVolatility(*start), returns, sj.ParticleFilter(1000), key=jax.random.key(seed)
        )
        found, errors = (
            [float(leaf) for leaf in jax.tree.leaves(part)] for part in (result.model, result.standard_error)
        )
        seconds = time.perf_counter() - began
        cells = [f"{value:.3f} ± {error:.3f}" for value, error in zip(found, errors, strict=True)]
        rows.append(
            [start, *cells, f"{exact_volatility(returns, *found):.3f}", bool(result.converged), seconds]
        )
    header = ["start", "mean", "persistence", "scale", "exact log-likelihood", "converged", "seconds"]
    print_table("1000 particles; the first row includes compiling", header, rows)
