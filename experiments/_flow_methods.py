"""The methods and the picture that the experiments on particle flow share."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings
from experiments._sensor_grid import (
    Table,
    add_relative_mse,
    batch_size_of,
    filter_trials,
    manifold_hmc,
    paper_method,
    run_table,
    simulate_trials,
    summarise,
)


def flow_method(row: str, model: Any, settings: Settings) -> Any:
    """A method by its name in the papers, followed by its number of samples, as in "DZZ(EDH) 2000".

    Such a sampler is the paper's single chain. Ours add ", many chains", and may add ", no joint draws".
    """
    title, *variants = row.split(", ")
    if not set(variants) <= {"many chains", "no joint draws"}:
        raise ValueError(f'The row {row!r} may end only in ", many chains" and ", no joint draws".')
    name, _, samples = title.partition(" ")
    size, is_gaussian = len(model.positions), isinstance(model, sj.models.GaussianField)
    if name in ("KF", "EKF", "UKF"):
        # The default points lie sqrt(d) deviations out, where a count's rate overflows.
        return sj.UnscentedKalman(alpha=(3 / size) ** 0.5) if name == "UKF" else sj.Kalman()
    count = int(samples)
    if name == "SmHMC":
        return paper_method(name, count, size, constant_metric=is_gaussian)
    if name == "BPF":
        return sj.ParticleFilter(count)
    flow = sj.proposals.LEDH() if "LEDH" in name else sj.proposals.EDH()
    family = name.partition("(")[0]
    if family in ("EDH", "LEDH"):
        return sj.FlowFilter(count, flow=flow)
    if family == "PFPF":
        return sj.ParticleFilter(count, proposal=flow)
    num_moves = settings["num_moves" if "many chains" in variants else "single_chain_moves"]
    kernel = {
        "DZZ": sj.kernels.ZigZag(num_moves=num_moves),
        "DBPS": sj.kernels.BouncyParticle(num_moves=num_moves),
        "HMC": sj.kernels.HMC(),
        # Equation 26 is the metric that `HMC` takes by itself. Equation 29 depends on the state.
        "SmHMC": sj.kernels.HMC() if is_gaussian else manifold_hmc(constant_metric=False),
    }[family]
    chains: dict[str, Any] = {"num_chains": 1, "ancestor_move": "alone"}
    if "many chains" in variants:
        chains = {"num_chains": min(count, settings["num_chains"]), "num_warmup": settings["num_warmup"]}
    joint_draws = "no joint draws" not in variants
    return sj.SequentialMCMC(count, proposal=flow, kernel=kernel, joint_draws=joint_draws, **chains)


def compare(field: Any, counts: Settings, published: Table, settings: Settings, **parameters: float) -> Table:
    """A table of methods on one field, each with its MSE over that of the first row on the same trials."""

    def cell(row: str, size: int, num_trials: int) -> dict[str, Any]:
        model = field.on_grid(size, **parameters)
        trials = simulate_trials(model, settings["num_steps"], num_trials)
        runs = filter_trials(model, flow_method(row, model, settings), trials, batch_size_of(row, settings))
        return summarise(runs, trials)

    papers = (row for row in counts if "," not in row)
    by_row = {row: published.get(row, published.get(row.partition(" ")[0], {})) for row in papers}
    table = run_table(counts, cell, by_row)
    add_relative_mse(table)
    return table


def plot_beside_published(tables: dict[str, Table], path: Path) -> None:
    """A panel for each table and number of sensors: our MSE ± two standard errors, and the published."""
    panels = [(title, size) for title, table in tables.items() for size in next(iter(table.values()))]
    rows = list(dict.fromkeys(row for table in tables.values() for row in table))
    figure = Figure(figsize=(2 + 2.3 * len(panels), 1.6 + 0.28 * len(rows)), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axis, (title, size) in zip(axes, panels, strict=True):
        cells = {rows.index(row): cells[size] for row, cells in tables[title].items() if size in cells}
        means, errors = (
            [cell["mse"][part] or 0.0 for cell in cells.values()] for part in ("mean", "standard_error")
        )
        axis.errorbar(means, list(cells), xerr=2 * np.array(errors), fmt="o", markersize=4, label="smcjax")
        printed = {place: cell["published"]["mse"] for place, cell in cells.items() if cell["published"]}
        axis.plot(list(printed.values()), list(printed), "x", label="published")
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:g}")
        axis.set_title(f"{title}, d = {size}", fontsize="medium")
        axis.set_xlabel("mean squared error")
        axis.grid(axis="y", alpha=0.3)
    axes[0].set_yticks(range(len(rows)), rows)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.savefig(path, dpi=100)
