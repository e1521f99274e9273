"""Self-localisation on a tree, and with one loop added (Kantas 2009, Figures 6.7 and 6.8)."""

import itertools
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


def with_triangle(trial: _networks.Trial) -> _networks.Trial:
    """Join two neighbours of the busiest node."""
    hub = np.bincount(trial.edges.ravel()).argmax()
    neighbours = trial.edges[:, ::-1][trial.edges == hub]
    return trial._replace(edges=np.vstack([trial.edges, next(itertools.combinations(neighbours, 2))]))


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    num_nodes, num_steps = settings["num_nodes"], settings["num_steps"]
    figure, (axes,) = _networks.grid(1, len(settings["forms"]))
    errors: dict[str, list[Any]] = {form: [] for form in settings["forms"]}
    variances = np.full((num_steps, num_nodes), settings["variance"])
    for seed in range(settings["num_trials"]):
        tree = _networks.observe(
            StateSensor, settings["side"], (num_nodes, num_steps, num_steps), variances, seed
        )
        for form, panel in zip(errors, axes, strict=True):
            trial = tree if form == "tree" else with_triangle(tree)
            result = trial.localize(sj.Kalman(), loopy=form == "loopy")
            errors[form].append(trial.relative_error(result.offsets))
            if seed == 0:
                _networks.plot_errors(panel, trial, result.trace, form.replace("_", " "))
    _networks.save(figure, out / "errors.png")
    published = "errors converge to zero on the tree, and to very small values, more slowly, with the loop"
    return {"published": published} | {form: _networks.summarise(found) for form, found in errors.items()}


if __name__ == "__main__":
    run(experiment)
