"""The methods, trials and pictures that the experiments on Septier and Peters' sensor grids share."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, mean_and_error
from smcjax import kernels

DEFAULT = "default"
# After a resample-move filter's name: the kernel chooses its number of leapfrog steps, as it does by default.
_QUARTER_TURN = ", quarter turn"

# On a GPU, tuning Triton's matrix products for a batch of trials takes minutes.
_COMPILER_OPTIONS = {"xla_gpu_enable_triton_gemm": False}

# By the method's name, then by the number of sensors.
Table = dict[str, dict[int, Any]]

_CHAIN_DIAGNOSTICS = ("joint_acceptance", "acceptance", "ancestor_acceptance", "start_ess", "num_ancestors")


class Trials(NamedTuple):
    """Simulated data, which are the same for every method, and a filter's key. Axis 0 is the trial."""

    states: jax.Array
    observations: jax.Array
    keys: jax.Array


class Runs(NamedTuple):
    """What a method made of some trials. Arrays have the axes (trial, step, ...)."""

    mean: np.ndarray
    variance: np.ndarray
    diagnostics: dict[str, np.ndarray]
    seconds_per_step: float  # of one trial, without compiling


def manifold_hmc(*, constant_metric: bool) -> kernels.Kernel:
    """Septier and Peters' mHMC. Its metric is their equation 54 or 57, and Han and Nakamura's 26 or 29."""
    if constant_metric:  # the generalised leapfrog is then the plain one
        return kernels.HMC(num_leapfrog_steps=20)
    return kernels.RiemannianHMC(num_leapfrog_steps=10)


def paper_method(name: str, num_samples: int, size: int, *, constant_metric: bool) -> Any:
    """A method by its name in the paper. Under a constant metric the manifold kernels are the plain ones."""
    if name == DEFAULT:
        return sj.SequentialMCMC(num_samples)
    if name == "SIR":
        return sj.ParticleFilter(num_samples)
    if name == "Block SIR":
        rows, columns = np.divmod(np.arange(size), math.isqrt(size))
        return sj.BlockParticleFilter(num_samples, blocks=rows // 2 * size + columns // 2)
    if name == "SMCMC-Optimal":
        # Every draw of equation 22 is accepted, so the chain is the fully adapted auxiliary filter.
        return sj.ParticleFilter(
            num_samples,
            proposal=sj.proposals.Linearised(),
            look_ahead=sj.proposals.linearised_look_ahead,
            resampler=sj.resampling.multinomial,
            threshold=1,
        )
    hmc = manifold_hmc(constant_metric=constant_metric)
    if name.startswith("SIR-RM"):
        num_moves = int(name.removeprefix("SIR-RM").removesuffix(_QUARTER_TURN))
        if name.endswith(_QUARTER_TURN):
            hmc = type(hmc)()
        move = sj.moves.ResampleMove(hmc, num_moves=num_moves, coordinates="state")
        return sj.ParticleFilter(num_samples, move=move)
    kernel = {
        "SMCMC-Prior": kernels.BlockGibbs(),
        "Simplified SmMALA": kernels.ManifoldMALA(simplified=True),
        "SmMALA": kernels.MALA() if constant_metric else kernels.ManifoldMALA(),
        "SHMC": kernels.HMC(metric=kernels.ConstantMetric(), num_leapfrog_steps=20),
        "SmHMC": hmc,
    }[name]
    from_prior = name == "SMCMC-Prior"
    return sj.SequentialMCMC(
        num_samples,
        kernel=kernel,
        proposal=sj.proposals.Prior() if from_prior else None,
        num_chains=1,
        joint_draws=from_prior,
        ancestor_move="alone",
    )


def trial(model: sj.Model, num_steps: int, number: int | jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The states and the observations of one trial, and a filter's key."""
    key = jax.random.key(number)
    return *sj.simulate(model, num_steps, key=key), key


@eqx.filter_jit
def simulate_trials(model: sj.Model, num_steps: int, num_trials: int) -> Trials:
    """A shorter run of trials is the start of a longer one, so that any two methods can be paired."""
    return Trials(*jax.vmap(lambda number: trial(model, num_steps, number))(jnp.arange(num_trials)))


def map_trials(function: Callable[[Any], Any], trials: Trials, batch_size: int) -> Any:
    """`vmap` over equal batches of at most this size. A remainder would be compiled a second time."""
    count = len(trials.keys)
    size = max(size for size in range(1, batch_size + 1) if count % size == 0)
    return jax.lax.map(function, trials, batch_size=size if size > 1 else None)


@eqx.filter_jit
def _filter_all(model: sj.Model, method: Any, trials: Trials, batch_size: int) -> tuple[Any, ...]:
    def one(trial: Trials) -> tuple[Any, ...]:
        result = sj.filter(model, trial.observations, method, key=trial.keys)
        return result.mean, result.variance, result.diagnostics

    return map_trials(one, trials, batch_size)


def filter_trials(model: sj.Model, method: Any, trials: Trials, batch_size: int) -> Runs:
    """Run a method on all the trials, in one compiled program."""
    program = _filter_all.lower(model, method, trials, batch_size).compile(_COMPILER_OPTIONS)
    start = time.perf_counter()
    mean, variance, diagnostics = jax.device_get(program(model, method, trials, batch_size))
    return Runs(mean, variance, diagnostics, (time.perf_counter() - start) / math.prod(mean.shape[:2]))


def batch_size_of(name: str, settings: Settings) -> int:
    """How many trials of this method run side by side."""
    return 1 if name in settings.get("one_at_a_time", ()) else settings["batch_size"]


def summarise(runs: Runs, trials: Trials, exact: Runs | None = None) -> dict[str, Any]:
    """Errors and diagnostics, each averaged over the steps and then over the trials."""

    def by_trial(values: np.ndarray) -> np.ndarray:
        return np.reshape(values, (len(values), -1)).mean(axis=1, dtype=float)

    states = np.asarray(trials.states)
    found = {"mse": by_trial((runs.mean - states) ** 2), "variance": by_trial(runs.variance)}
    if exact is not None:
        found["log_relative_mse"] = np.log(found["mse"] / by_trial((exact.mean - states) ** 2))
        found["relative_variance"] = found["variance"] / by_trial(exact.variance)
    found |= {
        name: by_trial(runs.diagnostics[name]) for name in _CHAIN_DIAGNOSTICS if name in runs.diagnostics
    }
    if "chain_ess" in runs.diagnostics:
        sizes = runs.diagnostics["chain_ess"]
        over_sensors = [statistic(sizes, axis=2) for statistic in (np.min, np.median, np.mean, np.max)]
        found["chain_ess"] = np.stack(over_sensors, axis=2).mean(axis=1)
        # The first step has no ancestor to change.
        found["ancestor_acceptance"] = by_trial(runs.diagnostics["ancestor_acceptance"][:, 1:])
    return {name: mean_and_error(values) for name, values in found.items()} | {
        "mse_by_trial": found["mse"],
        "seconds_per_step": runs.seconds_per_step,
    }


def run_table(
    trials: Settings, run_cell: Callable[[str, int, int], dict[str, Any]], published: Table
) -> Table:
    """One cell for each method and number of sensors in `trials`, with the published figure beside it."""
    table: Table = {}
    for name, counts in trials.items():
        for size, num_trials in ((int(size), count) for size, count in counts.items()):
            cell = run_cell(name, size, num_trials) | {"published": published.get(name, {}).get(size)}
            table.setdefault(name, {})[size] = cell
            print(f"{name}, {size} sensors, {num_trials} trials: MSE {cell['mse']['mean']:.3f}", flush=True)
    return table


def add_relative_mse(table: Table) -> None:
    """Give each cell its MSE over that of the first row on the same trials.

    Trials differ far more than good methods do, so that ratio is much more precise than either MSE.
    """
    baseline = next(iter(table.values()))
    for cells in table.values():
        for size, cell in cells.items():
            own, base = np.array(
                list(zip(cell["mse_by_trial"], baseline[size]["mse_by_trial"], strict=False))
            ).T
            ratio = own.mean() / base.mean()
            # The ratio's linearisation has the ratio as its mean, and gives its standard error.
            cell["relative_mse"] = mean_and_error(ratio + (own - ratio * base) / base.mean())


def plot_by_size(table: Table, measure: str, label: str, title: str, path: Path) -> None:
    """A measure against the number of sensors, with one standard error each way."""
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axis = figure.subplots()
    for index, (name, cells) in enumerate(table.items()):
        means, errors = (
            [cell[measure][part] or 0.0 for cell in cells.values()] for part in ("mean", "standard_error")
        )
        axis.errorbar(list(cells), means, errors, marker="os"[index // 10], markersize=4, label=name)
    axis.set(xlabel="sensors", ylabel=label, yscale="log", title=title)
    axis.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=100)


def plot_maps(
    rows: dict[str, np.ndarray], titles: list[str], scales: list[tuple[float, float]], path: Path
) -> None:
    """A row of maps for each (columns, sensors) array. A column has one title and one range of colours."""
    figure = Figure(figsize=(0.5 + 1.25 * len(titles), 0.8 + 1.2 * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), len(titles), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for row, (name, fields) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(name, fontsize="x-small")
        for axis, field, (low, high) in zip(row, fields, scales, strict=True):
            axis.imshow(field.reshape(math.isqrt(len(field)), -1), vmin=low, vmax=high)
    for column, title in zip(axes.T, titles, strict=True):
        column[0].set_title(title, fontsize="small")
        bar = figure.colorbar(column[-1].images[0], ax=column, location="bottom", pad=0.01, aspect=12)
        bar.ax.tick_params(labelsize="x-small")
    figure.savefig(path, dpi=85)
