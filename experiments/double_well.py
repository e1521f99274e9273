"""Rare jumps in the rugged and smooth double wells of the drift homotopy thesis (sections 4.1 and 4.3.1)."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import smcjax as sj
from experiments._quadrature import Quadrature, exact_double_well
from experiments._runner import Settings, mean_and_error, run

PUBLISHED = {
    "rugged": {"observations_to_follow": {"drift homotopy": 2, "auxiliary": 6, "bootstrap": "fails"}},
    "smooth": {
        "Table 4.1": {"error": 0.034},
        "Table 4.2": {"error": 0.045, "largest_error": 0.049962, "last_level": 7.1, "last_moves": 43.25},
    },
}
MOVE_OPTIONS = (
    "levels",
    "likelihood_levels",
    "max_levels",
    "ess_fraction",
    "num_moves",
    "min_moves",
    "weighted",
    "window",
)


class ModifiedDrift(eqx.Module):
    """A well of another depth, and a pull towards the observation."""

    depth: Array = eqx.field(converter=np.asarray)
    pull: Array = eqx.field(converter=np.asarray)

    def __call__(self, model: sj.models.DoubleWell, x: Array, y: Array, u: None) -> Array:
        return self.depth * model.drift(x) + self.pull * (y - x)


def scenario(well: Settings) -> tuple[sj.models.DoubleWell, np.ndarray, Quadrature]:
    """The model, observations that lie exactly on the wells, and the exact filter."""
    since = np.arange(well["num_steps"]) - well["first_jump"]
    y = np.where((since >= 0) & (since // well["jump_every"] % 2 == 0), -1.0, 1.0)
    noise, sensor = well["noise_scale"], np.sqrt(well["observation_variance"])
    shared = {name: well[name] for name in ("roughness", "num_substeps")}
    model = sj.models.DoubleWell(2.0, noise, sensor, time_step=well["time_step"], **shared)
    return model, y, exact_double_well(y, [well["time_step"]] * len(y), noise=noise, sensor=sensor, **shared)


def build_filter(well: Settings, choice: Settings) -> sj.ParticleFilter:
    choice = well | choice
    count = choice["num_particles"]
    if choice["name"] == "bootstrap":
        return sj.ParticleFilter(count)
    if choice["name"] == "auxiliary":
        return sj.ParticleFilter(count, look_ahead=sj.proposals.mean_look_ahead)
    kernels = {
        "RandomWalk": sj.kernels.RandomWalk(metric=sj.kernels.ConstantMetric()),
        "GeneralisedHMC": sj.kernels.GeneralisedHMC(decay=0.1, num_leapfrog_steps=10),
        "BlockGibbs": sj.kernels.BlockGibbs(block_size=1),
    }
    if choice.pop("from_level_zero", False):
        choice["levels"] = np.linspace(0, 1, choice["levels"] + 1)
    move = sj.moves.DriftHomotopy(
        kernels[choice["kernel"]],
        drift=ModifiedDrift(choice["depth"], choice["pull"]) if "depth" in choice else None,
        **{name: choice[name] for name in MOVE_OPTIONS if name in choice},
    )
    return sj.ParticleFilter(count, move=move)


def observations_to_follow(means: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each trial and jump, the observations until the mean is in the new well; infinite if never."""
    starts = np.flatnonzero(np.diff(y)) + 1
    stays = np.split(means * y > 0, starts, axis=-1)[1:]
    return np.stack(
        [np.where(stay.any(axis=-1), stay.argmax(axis=-1) + 1, np.inf) for stay in stays], axis=-1
    )


@eqx.filter_jit
def run_trials(
    model: sj.Model, y: np.ndarray, method: sj.ParticleFilter, keys: Array, batch_size: int
) -> sj.FilterResult:
    """A run for each key, stacked. Batches of 1 do without `vmap`."""

    def one(key: Array) -> sj.FilterResult:
        return sj.filter(model, y, method, key=key, history=True)

    return jax.lax.map(one, keys, batch_size=batch_size if batch_size > 1 else None)


def exact_likelihood_ess(well: Settings, y: np.ndarray, exact: Quadrature) -> np.ndarray:
    """At each step, the thesis's ESS as a fraction of many particles from the exact filter."""
    squares = (y[:, None] - exact.grid) ** 2 / well["observation_variance"]
    once, twice = (np.sum(exact.masses * np.exp(-power * squares / 2), axis=1) for power in (1, 2))
    return once**2 / twice


def score(results: sj.FilterResult, y: np.ndarray, exact: Quadrature) -> dict[str, Any]:
    """The figures of a stack of runs."""
    means, diagnostics = np.asarray(results.mean), jax.tree.map(np.asarray, results.diagnostics)
    delays, first_jump = observations_to_follow(means, y), np.flatnonzero(np.diff(y))[0] + 1
    scores = {
        "jumps": delays.size,
        "followed_within_two": np.sum(delays <= 2),
        "mean_at_second_observation": mean_and_error(means[:, first_jump + 1]),
        "followed_within_three": np.sum(delays <= 3),
        "never_followed": np.sum(np.isinf(delays)),
        "median_observations_to_follow": np.median(delays) if np.median(delays) < np.inf else None,
        "error": mean_and_error(np.abs(means - y).mean(axis=1)),
        "errors_under_0.05": np.mean(np.abs(means - y) < 0.05),
        "steps_in_the_wrong_well": np.mean(means * y < 0),
        "error_from_exact": mean_and_error(np.abs(means - exact.mean).mean(axis=1)),
    }
    if results.log_likelihood is not None:
        scores["log_likelihood"] = mean_and_error(results.log_likelihood)
    for name, label in {"num_levels": "levels", "num_moves": "last_moves", "window": "window"}.items():
        if name in diagnostics:
            scores[label] = mean_and_error(diagnostics[name].mean(axis=1))
    if "level_ess" in diagnostics:
        scores["last_ess_at_first_jump"] = mean_and_error(diagnostics["level_ess"][:, first_jump, -1])
    return scores


def plot_densities(firsts: dict[str, sj.FilterResult], exact: Quadrature, time_step: float) -> Figure:
    edges = np.linspace(-1.5, 1.5, 61)
    clouds = {"exact": (np.broadcast_to(exact.grid, exact.masses.shape), exact.masses)}
    for name, result in firsts.items():
        clouds[name] = (np.asarray(result.history.particles), np.exp(result.history.log_weights))
    figure = Figure(figsize=(8, 0.5 + 1.15 * len(clouds)), layout="constrained")
    panels = figure.subplots(len(clouds), sharex=True)
    for panel, (name, cloud) in zip(panels, clouds.items(), strict=True):
        masses = np.array(
            [np.histogram(row, edges, weights=mass)[0] for row, mass in zip(*cloud, strict=True)]
        )
        extent = (-time_step / 2, (len(masses) - 0.5) * time_step, edges[0], edges[-1])
        panel.imshow(
            np.sqrt(masses.T),
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="Blues",
            vmax=0.6,
            interpolation="nearest",
        )
        panel.set_title(name, loc="left", fontsize=10)
        panel.set(ylabel="state")
    panels[-1].set(xlabel="time")
    return figure


def plot_ess(firsts: dict[str, sj.FilterResult], step: int) -> Figure:
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    panel = figure.subplots()
    for number, (name, result) in enumerate(firsts.items()):
        if "levels" in result.diagnostics:
            levels, ess = (result.diagnostics[field][step] for field in ("levels", "level_ess"))
            panel.plot(levels, ess, ".-", color=f"C{number}", label=name)
        else:
            panel.axhline(float(result.ess[step]), color=f"C{number}", linestyle="--", label=name)
    panel.set(xlabel="level", ylabel="ESS at the first jump")
    figure.legend(loc="outside right upper", fontsize=8)
    return figure


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    summary: dict[str, Any] = {"published": PUBLISHED}
    for name, own in settings["wells"].items():
        well = settings["wells"].get(own.get("like"), {}) | own
        model, y, exact = scenario(well)
        rows: dict[str, Any] = {
            "exact": {
                "log_likelihood": exact.log_likelihood,
                "error": np.abs(exact.mean - y).mean(),
                "followed_within_two": np.sum(observations_to_follow(exact.mean, y) <= 2),
                "mean_at_second_observation": exact.mean[well["first_jump"] + 1],
                "likelihood_ess_at_first_jump": exact_likelihood_ess(well, y, exact)[well["first_jump"]],
            }
        }
        firsts = {}
        for choice in well["filters"]:
            options = well | choice
            keys = jax.random.split(jax.random.key(settings["seed"]), options["num_trials"])
            results = run_trials(model, y, build_filter(well, choice), keys, options["batch_size"])
            rows[choice["name"]] = score(results, y, exact)
            if choice.get("plot", True):
                firsts[choice["name"]] = jax.tree.map(lambda leaf: leaf[0], results)
        plot_densities(firsts, exact, well["time_step"]).savefig(out / f"{name}_density.png", dpi=90)
        plot_ess(firsts, well["first_jump"]).savefig(out / f"{name}_ess.png", dpi=90)
        summary[name] = rows
    return summary


if __name__ == "__main__":
    run(experiment)
