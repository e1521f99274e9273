"""Self-localisation from bearings with particles (Kantas 2009, Figures 6.9 and 8.2, and Table 6.1)."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, mean_and_error, run

PUBLISHED_TOTAL_MSE = {1000: 0.1228, 3000: 0.0437, 5000: 0.0284}


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    messages = sj.networks.BeliefPropagation(
        sj.ParticleFilter(settings["num_particles"]), num_kernels=settings["num_kernels"]
    )
    runs = {"belief_propagation": (messages, settings["num_steps"], settings["num_trials"])}
    for count in settings["centralised_particles"]:
        method = sj.networks.Centralized(sj.ParticleFilter(count))
        runs[f"centralised_{count}"] = (method, settings["centralised_steps"], settings["centralised_trials"])
    figure, axes = _networks.grid(2, len(runs))
    summary: dict[str, Any] = {"published_total_mse": PUBLISHED_TOTAL_MSE}
    for (name, (method, num_steps, num_trials)), (above, below) in zip(runs.items(), axes.T, strict=True):
        errors, totals = [], []
        for seed in range(num_trials):
            trial = _networks.bearings_trial(settings, settings["num_nodes"], num_steps, seed)
            result = trial.localize(method, key=jax.random.key(1000 + seed))
            errors.append(trial.relative_error(result.offsets))
            totals.append(np.sum((result.offsets - trial.offsets) ** 2))
            eighths = trial.relative_error(result.trace)[:: -num_steps // 8][::-1]
            print(f"{name}, trial {seed}, relative error over the run: {eighths.round(3)}")
            if seed == 0:
                _networks.plot_errors(above, trial, result.trace, name.replace("_", " "))
                _networks.plot_map(below, trial, result.positions, "")
        summary[name] = {"relative_error": _networks.summarise(errors), "total_mse": mean_and_error(totals)}
    _networks.save(figure, out / "errors.png")
    return summary


if __name__ == "__main__":
    run(experiment)
