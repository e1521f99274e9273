"""Septier and Peters' Tables III and IV: a skewed-t field seen through Poisson counts."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, run
from experiments._sensor_grid import paper_method, plot_by_size, run_table, run_trials

SIZES = (144, 400, 1024)
MSE = {
    "SIR": (4.95, 8.87, 12.17),
    "SIR-RM1": (0.88, 1.13, 2.74),
    "SIR-RM2": (0.66, 0.82, 1.62),
    "SIR-RM3": (0.65, 0.68, 1.36),
    "Block SIR": (1.29, 1.48, 1.55),
    "SMCMC-Prior": (1.68, 3.35, 5.23),
    "Simplified SmMALA": (0.61, 0.79, 0.91),
    "SmMALA": (0.60, 0.76, 0.88),
    "SHMC": (0.63, 0.69, 0.77),
    "SmHMC": (0.55, 0.58, 0.65),
}
# The least, median, mean and largest over the sensors.
CHAIN_ESS = {
    "SMCMC-Prior": {144: (3, 8, 9, 31), 400: (2, 5, 6, 27)},
    "Simplified SmMALA": {144: (4, 13, 14, 32), 400: (4, 10, 11, 32)},
    "SmMALA": {144: (5, 17, 18, 35), 400: (4, 11, 12, 34)},
    "SHMC": {144: (7, 26, 33, 124), 400: (4, 19, 20, 110)},
    "SmHMC": {144: (30, 98, 97, 165), 400: (29, 93, 94, 160)},
}
PUBLISHED = {
    name: {
        size: {"mse": error, "chain_ess": CHAIN_ESS.get(name, {}).get(size)}
        for size, error in zip(SIZES, errors, strict=True)
    }
    for name, errors in MSE.items()
}


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    def cell(name: str, size: int, num_trials: int) -> dict[str, Any]:
        method = paper_method(name, settings["num_samples"], size, constant_metric=False)
        return run_trials(sj.models.SkewedTField.on_grid(size), method, settings["num_steps"], num_trials)

    table = run_table(settings["errors"], cell, PUBLISHED)
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axis = figure.subplots()
    plot_by_size(axis, table, "mse")
    axis.set(ylabel="mean squared error", yscale="log", title="Skewed-t field with Poisson counts")
    figure.savefig(out / "skewed-t-field.png", dpi=110)
    return {"errors": table}


if __name__ == "__main__":
    run(experiment)
