"""Li and Coates' flow filters, with and without weights, on the Gaussian and the skewed-t field."""

from pathlib import Path
from typing import Any

import smcjax as sj
from experiments._flow_methods import compare, plot_beside_published
from experiments._runner import Settings, run

# Their MSE over 100 trials, with lost tracks left out. By the noise's standard deviation, at 64 sensors:
GAUSSIAN = {
    "EDH 200": {2: 0.49, 1: 0.19, 0.5: 0.07},
    "PFPF(LEDH) 200": {2: 0.61, 1: 0.25, 0.5: 0.10},
    "PFPF(EDH) 200": {2: 0.62, 1: 0.26, 0.5: 0.11},
    "PFPF(EDH) 10000": {2: 0.53, 1: 0.22, 0.5: 0.09},
}
# By the number of sensors:
SKEWED_T = {
    "EDH 200": {144: 0.69, 400: 0.60},
    "PFPF(LEDH) 200": {144: 0.95, 400: 1.04},
    "PFPF(EDH) 200": {144: 0.96, 400: 1.05},
    "PFPF(EDH) 10000": {144: 0.82, 400: 0.89},
}


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    tables = {}
    for scale in settings["noise_scales"]:
        published = {row: {64: {"mse": errors[scale]}} for row, errors in GAUSSIAN.items() if scale in errors}
        tables[f"noise s.d. {scale}"] = compare(
            sj.models.GaussianField, settings["gaussian"], published, settings, observation_variance=scale**2
        )
    if settings["skewed_t"]:
        published = {
            row: {size: {"mse": error} for size, error in errors.items()} for row, errors in SKEWED_T.items()
        }
        tables["skewed t"] = compare(sj.models.SkewedTField, settings["skewed_t"], published, settings)
    plot_beside_published(tables, out / "particle-flow.png")
    return tables


if __name__ == "__main__":
    run(experiment)
