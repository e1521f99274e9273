"""Han and Nakamura's Table II: flows and non-reversible kernels on a skewed-t field with Poisson counts."""

from pathlib import Path
from typing import Any

import smcjax as sj
from experiments._flow_methods import compare, plot_beside_published
from experiments._runner import Settings, run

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


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    tables = {"skewed t": compare(sj.models.SkewedTField, settings["trials"], PUBLISHED, settings)}
    plot_beside_published(tables, out / "zig-zag-skewed-t.png")
    return tables


if __name__ == "__main__":
    run(experiment)
