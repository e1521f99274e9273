"""Self-localisation from bearings to a stream of targets, linearised (Kantas 2009, Figure 8.1)."""

from pathlib import Path
from typing import Any

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, run


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    figure, axes = _networks.grid(len(settings["num_nodes"]), 2)
    summary: dict[str, Any] = {"published": "all errors converge to zero; no figure is given"}
    for num_nodes, (left, right) in zip(settings["num_nodes"], axes, strict=True):
        errors = []
        for seed in range(settings["num_trials"]):
            trial = _networks.bearings_trial(settings, num_nodes, settings["num_steps"], seed)
            result = trial.localize(sj.Kalman())
            errors.append(trial.relative_error(result.offsets))
            if seed == 0:
                _networks.plot_errors(left, trial, result.trace, f"Linearised RML, {num_nodes} nodes")
                _networks.plot_map(right, trial, result.positions, "")
        summary[f"{num_nodes}_nodes"] = _networks.summarise(errors)
    _networks.save(figure, out / "errors.png")
    return summary


if __name__ == "__main__":
    run(experiment)
