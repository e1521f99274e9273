"""Self-localisation from bearings to a stream of targets, linearised (Kantas 2009, Figure 8.1)."""

from pathlib import Path
from typing import Any

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, run


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    figure, axes = _networks.grid(len(settings["num_nodes"]), len(settings["num_steps"]))
    summary: dict[str, Any] = {"published": "all errors converge to zero; no figure is given"}
    for at, num_nodes in enumerate(settings["num_nodes"]):
        summary[f"{num_nodes}_nodes"] = found = {}
        for (rule, lengths), panel in zip(settings["num_steps"].items(), axes[at], strict=True):
            scene = _networks.crossing_targets(settings, num_nodes, lengths[at], settings["bearing_scale"])
            runs = _networks.run_trials(
                scene, sj.Kalman(), settings, **_networks.step_options(rule, settings)
            )
            found[rule] = _networks.summarise(scene, runs, settings["report_at"])
            _networks.plot_errors(panel, scene, runs, f"{num_nodes} nodes, {rule} steps")
    _networks.save(figure, out / "errors.png")
    return summary


if __name__ == "__main__":
    run(experiment)
