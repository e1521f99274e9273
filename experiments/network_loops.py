"""Self-localisation on a tree, and with one loop added (Kantas 2009, Figures 6.7 and 6.8)."""

from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, run


class StateSensor(_networks.PositionSensor):
    """Section 6.4.1: the whole state is read, with the input as the noise variance."""

    def observation(self, x: Array, u: Any) -> Any:
        return sj.Normal(x, u**0.5)


def with_triangle(scene: _networks.Scene) -> _networks.Scene:
    """Join two neighbours of the busiest node."""
    hub = np.bincount(scene.edges.ravel()).argmax()
    neighbours = scene.edges[:, ::-1][scene.edges == hub]
    return scene._replace(edges=np.vstack([scene.edges, neighbours[:2]]))


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    variances = np.full((settings["num_steps"], settings["num_nodes"]), settings["variance"])
    tree = _networks.one_target(StateSensor, settings["side"], settings["num_nodes"], variances)
    figure, axes = _networks.grid(len(settings["rules"]), len(settings["forms"]))
    published = "errors converge to zero on the tree, and to very small values, more slowly, with the loop"
    summary: dict[str, Any] = {"published": published}
    for rule, row in zip(settings["rules"], axes, strict=True):
        summary[rule] = {}
        for form, panel in zip(settings["forms"], row, strict=True):
            scene = tree if form == "tree" else with_triangle(tree)
            options = _networks.step_options(rule, settings) | {"loopy": form == "loopy"}
            runs = _networks.run_trials(scene, sj.Kalman(), settings, **options)
            summary[rule][form] = _networks.summarise(scene, runs, settings["report_at"])
            _networks.plot_errors(panel, scene, runs, f"{form}, {rule} steps")
    _networks.save(figure, out / "errors.png")
    return summary


if __name__ == "__main__":
    run(experiment)
