"""Han and Nakamura's Table II and Figures 2 and 3: flows and non-reversible kernels on a skewed-t field."""

from pathlib import Path
from typing import Any

import numpy as np

import smcjax as sj
from experiments._flow_methods import compare, flow_method, plot_beside_published
from experiments._runner import Settings, run
from experiments._sensor_grid import filter_trials, plot_by_size, plot_maps, simulate_trials

# The number of samples, then the MSE at 144 and 400 sensors.
TABLE = {
    "SmHMC(EDH)": (300, 0.91, 0.87),
    "DBPS(EDH)": (10_000, 0.92, 0.96),
    "DZZ(EDH)": (10_000, 0.78, 0.85),
    "DZZ(LEDH)": (300, 0.96, 0.98),
    "PFPF(EDH)": (10_000, 0.95, 1.05),
    "PFPF(LEDH)": (300, 1.13, 1.16),
    "BPF": (100_000, 2.02, 2.91),
    "UKF": (None, 2.20, 2.26),
    "EKF": (None, 2.52, 1.96),
}
PUBLISHED = {
    name: {size: {"mse": error, "samples": samples} for size, error in zip((144, 400), errors, strict=True)}
    for name, (samples, *errors) in TABLE.items()
}


def draw_estimates(settings: Settings, path: Path) -> dict[str, Any]:
    """Figure 3: maps of the first trial and of each method's estimate, with its squared error there."""
    part = settings["maps"]
    model, steps = sj.models.SkewedTField.on_grid(part["sensors"]), np.array(part["steps"]) - 1
    trials = simulate_trials(model, settings["num_steps"], 1)
    states = np.asarray(trials.states)[0, steps]
    means = {
        row: filter_trials(model, flow_method(row, model, settings), trials, 1).mean[0, steps]
        for row in part["methods"]
    }
    scales = [(state.min(), state.max()) for state in states]
    plot_maps({"state": states} | means, [f"t = {step + 1}" for step in steps], scales, path)
    return {row: np.mean((mean - states) ** 2) for row, mean in means.items()}


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    table = compare(sj.models.SkewedTField, settings["trials"], PUBLISHED, settings)
    plot_beside_published({"skewed t": table}, out / "zig-zag-skewed-t.png")
    papers = {row: cells for row, cells in table.items() if "," not in row}
    title = "Skewed-t field with Poisson counts"
    plot_by_size(papers, "mse", "mean squared error", title, out / "zig-zag-by-size.png")
    return {"skewed t": table, "maps": draw_estimates(settings, out / "zig-zag-maps.png")}


if __name__ == "__main__":
    run(experiment)
