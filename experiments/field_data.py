"""Sequential MCMC on real fields: daily PM10 at 69 German stations, and weekly influenza in 140 districts.

It reads them from the folder that SMCJAX_DATA names (see docs/data.md); `--quick` simulates small ones.
"""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from smcjax import plot


def load(part: Settings, family: Any) -> tuple[np.ndarray, np.ndarray]:
    """The positions, and the (time, sensor) readings."""
    if "simulated_sensors" in part:
        model = family.on_grid(part["simulated_sensors"])
        return model.positions, np.asarray(sj.simulate(model, 10, key=jax.random.key(0))[1], dtype=float)
    paths = [Path(os.environ.get("SMCJAX_DATA", "."), part[name]) for name in ("places", "readings")]
    if not all(path.is_file() for path in paths):
        sys.exit(f"{paths[0]} or {paths[1]} is missing. Set SMCJAX_DATA to the folder in docs/data.md.")
    places, readings = map(pd.read_csv, paths)
    return places[part["coordinates"]].to_numpy(), readings[places.iloc[:, 0].astype(str)].to_numpy(float)


def pollution(settings: Settings, axes: Any) -> dict[str, Any]:
    positions, y = load(settings["pm10"], sj.models.GaussianField)
    model = sj.models.GaussianField.from_data(positions, y)
    exact = sj.filter(model, y, sj.Kalman())
    result = sj.filter(
        model, y, sj.SequentialMCMC(settings["num_samples"]), key=jax.random.key(0), history=True
    )
    plot.field(positions, result.mean[-1], ax=axes[0], label="PM10 on the last day: mean")
    plot.field(positions, result.variance[-1], ax=axes[1], label="variance")
    errors, gaps = np.asarray((result.mean - exact.mean) ** 2 / exact.variance), np.isnan(y)
    return {
        "missing": int(gaps.sum()),
        "rms_error_in_kalman_deviations": np.sqrt(errors.mean()),
        "rms_error_at_gaps": np.sqrt(errors[gaps].mean()) if gaps.any() else None,
        "relative_variance": np.mean(result.variance / exact.variance),
        "log_likelihood": result.log_likelihood,
        "kalman_log_likelihood": exact.log_likelihood,
    }


def ranked_probability_score(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 from (time, draw, sensor) draws. A point forecast scores its error."""
    count = draws.shape[1]
    ranks = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(draws - y[:, None]).mean(axis=1) - np.einsum("m,tmd->td", ranks, np.sort(draws, axis=1))


def influenza(settings: Settings, axis: Any) -> dict[str, Any]:
    part = settings["influenza"]
    positions, y = load(part, sj.models.SkewedTField)
    first, chunk = part["training_weeks"], part["chunk_weeks"]
    model = sj.models.SkewedTField.from_data(positions, y[:first])
    forecast = jax.jit(
        jax.vmap(lambda state, key: sj.forecast(model, state, 1, key=key, num_samples=100)[1][0])
    )
    methods = {
        "sequential MCMC": sj.SequentialMCMC(settings["num_samples"]),
        "bootstrap": sj.ParticleFilter(part["num_particles"]),
    }
    last_week = np.abs(y[first:] - y[first - 1 : -1]).mean(axis=1)
    summary: dict[str, Any] = {"last week": {"ranked_probability_score": mean_and_error(last_week)}}
    axis.plot(y.sum(axis=1), color="black", linewidth=0.8, label="counted")
    for name, method in methods.items():
        state, draws, finite = None, [], True
        for start in range(0, len(y), chunk):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The weights collapsed")
                result = sj.filter(
                    model, y[start : start + chunk], method, key=jax.random.key(0), state=state, history=True
                )
            state = result.state
            finite &= bool(np.isfinite([result.mean, result.variance]).all())
            draws.append(forecast(result.history, jax.random.split(jax.random.key(start), len(result.mean))))
        ahead = np.concatenate(draws, dtype=float)[first - 1 : -1]
        scores = ranked_probability_score(ahead, y[first:]).mean(axis=1)
        summary[name] = {
            "finite": finite,
            "log_likelihood": result.log_likelihood,
            "ranked_probability_score": mean_and_error(scores),
            "gain_on_last_week": mean_and_error(last_week - scores),
            "absolute_error_of_median": mean_and_error(
                np.abs(np.median(ahead, axis=1) - y[first:]).mean(axis=1)
            ),
        }
        axis.plot(np.arange(first, len(y)), np.median(ahead.sum(axis=2), axis=1), linewidth=0.8, label=name)
    axis.set(xlabel="week", ylabel="influenza cases, and forecasts")
    axis.legend(fontsize="small")
    return summary


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc")
    summary = {
        "pm10": pollution(settings, (axes["a"], axes["b"])),
        "influenza": influenza(settings, axes["c"]),
    }
    figure.savefig(out / "field-data.png", dpi=90)
    return summary


if __name__ == "__main__":
    run(experiment)
