"""Self-localisation from bearings with particles (Kantas 2009, Figures 6.9 and 8.2, and Table 6.1)."""

from pathlib import Path
from typing import Any

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, run

PUBLISHED_TOTAL_MSE = {1000: 0.1228, 3000: 0.0437, 5000: 0.0284}
# The weights' derivative gives equation 8.26. This transition has no density, so it follows ancestral lines
# where the thesis sums over all parents.
DERIVATIVES = {"mean": None, "weights": sj.gradients.PathSpace()}


def method_of(row: Settings, settings: Settings) -> Any:
    if row["form"] == "linearised":
        return sj.Kalman()
    method = sj.ParticleFilter(row["particles"], gradient=DERIVATIVES[row["derivative"]])
    if row["form"] == "centralised":
        return sj.networks.Centralized(method)
    return sj.networks.BeliefPropagation(method, num_kernels=settings["num_kernels"])


def compare(settings: Settings, path: Path) -> dict[str, Any]:
    """Each row of the settings' "runs", on the same network and targets."""
    figure, axes = _networks.grid(-(-len(settings["runs"]) // 2), 2)
    summary = {}
    for row, panel in zip(settings["runs"], axes.flat, strict=False):
        name = " ".join(str(row[key]) for key in ("form", "particles", "derivative", "rule") if key in row)
        own = settings | row
        scene = _networks.crossing_targets(own, own["num_nodes"], own["num_steps"], own["bearing_scale"])
        options = _networks.step_options(row["rule"], own)
        runs = _networks.run_trials(scene, method_of(row, settings), own, **options)
        summary[name] = _networks.summarise(scene, runs, own["report_at"])
        print(f"{name}: error {summary[name]['error']['mean']:.2%}", flush=True)
        _networks.plot_errors(panel, scene, runs, name)
    for panel in axes.flat[len(settings["runs"]) :]:
        panel.remove()
    _networks.save(figure, path)
    return summary


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    summary: dict[str, Any] = {"published_total_mse": PUBLISHED_TOTAL_MSE}
    for part in ("table", "figure"):
        if settings[part]["runs"]:
            summary[part] = compare(settings | settings[part], out / f"{part}.png")
    return summary


if __name__ == "__main__":
    run(experiment)
