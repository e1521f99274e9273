"""Han and Nakamura's Table I: flows and non-reversible kernels on a Gaussian field."""

from pathlib import Path
from typing import Any

import smcjax as sj
from experiments._flow_methods import compare, plot_beside_published
from experiments._runner import Settings, run

SAMPLES = {
    "SmHMC": 200,
    "SmHMC(EDH)": 200,
    "DBPS(EDH)": 30_000,
    "DZZ(EDH)": 30_000,
    "DZZ(LEDH)": 5000,
    "BPF": 10_000,
}
# By the noise variance, at 64 and 144 sensors.
MSE = {
    1: {
        "SmHMC": (0.22, 0.21),
        "SmHMC(EDH)": (0.21, 0.20),
        "DBPS(EDH)": (0.20, 0.23),
        "DZZ(EDH)": (0.19, 0.19),
        "DZZ(LEDH)": (0.20, 0.20),
        "BPF": (0.50, 1.05),
        "KF": (0.10, 0.17),
    },
    2: {
        "SmHMC": (0.39, 0.35),
        "SmHMC(EDH)": (0.39, 0.35),
        "DBPS(EDH)": (0.37, 0.38),
        "DZZ(EDH)": (0.36, 0.33),
        "DZZ(LEDH)": (4.38, 13.0),
        "BPF": (0.59, 1.15),
        "KF": (0.32, 0.29),
    },
}


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    tables = {}
    for variance in settings["noise_variances"]:
        published = {
            name: {
                size: {"mse": error, "samples": SAMPLES.get(name)}
                for size, error in zip((64, 144), errors, strict=True)
            }
            for name, errors in MSE.get(variance, {}).items()
        }
        tables[f"noise variance {variance}"] = compare(
            sj.models.GaussianField, settings["trials"], published, settings, observation_variance=variance
        )
    plot_beside_published(tables, out / "zig-zag-gaussian.png")
    return tables


if __name__ == "__main__":
    run(experiment)
