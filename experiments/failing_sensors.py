"""Vaswani's Figures 1 and 2, with what the paper leaves open varied, and a field of 200 temperatures."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy import ndimage

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from experiments._temperatures import Trials, particle_filter, simulate, told_the_failures

PUBLISHED = {
    "example_2": "PF-EIS has the least error",
    "example_3": "20 particles: PF-MT is far the best; 40: PF-EIS is the best; 100: all are alike",
}
PUBLISHED_BOUND = 4.84
PUBLISHED_TRIALS = 10
FLOOR = "told the failures"


def figure_one(key: Array, out: Path) -> dict[str, Any]:
    """The bound, and the minima of the residual's energy just below and above it."""
    basis = np.array([[0.64, -0.56, 0.53], [0.73, 0.66, -0.18], [-0.25, 0.5, 0.83]]).T
    readings = np.array([[6.43, 1.68], [-3.59, -2.5], [1.59, 1.49]])
    # With unit residual variances, the bound is the paper's largest safe variance.
    model = sj.models.TemperatureField(np.sqrt([5.4, 1.0, 1.0]), 1.0, basis=basis)
    lift = np.concatenate([basis, np.eye(3)])
    bound = sj.proposals.unimodality_bound(
        model, None, readings, key=key, sampled=[3], given=2.9 * lift[:, 0]
    )

    axis = np.linspace(-8, 8, 321)
    residuals = np.stack(np.meshgrid(axis, axis), axis=-1)
    states = 2.9 * lift[:, 0] + residuals @ lift[:, 1:].T
    log_likelihoods = jax.jit(jax.vmap(jax.vmap(lambda x: model.observation(x, None).log_prob(readings))))(
        states
    )
    figure, minima = Figure(figsize=(8, 3.8), layout="constrained"), {}
    for panel, share in zip(figure.subplots(1, 2), (0.9, 1.1), strict=True):
        energy = np.sum(residuals**2, axis=-1) / (2 * share * float(bound)) - np.asarray(log_likelihoods)
        found = residuals[energy == ndimage.minimum_filter(energy, 5)]
        minima[f"minima_at_{share}_of_bound"] = len(found)
        panel.contour(axis, axis, energy, 16, colors="C0", linewidths=0.6)
        panel.plot(*found.T, "o", color="C3")
        panel.set(title=f"Residual variance {share} x {bound:.2f}", xlabel="first residual", ylabel="second")
    figure.savefig(out / "figure_1.png", dpi=90)
    return {"bound": float(bound), "published": PUBLISHED_BOUND, **minima}


@eqx.filter_jit
def filter_trials(
    trials: Trials, method: sj.ParticleFilter, num_rates: int, keys: Array, batch_size: int
) -> tuple[Array, Array, Array]:
    """The (R, T, M) means, the ESS and the failed searches, of a filter that knows the first rates."""

    def one(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, readings, key = trial
        model = sj.models.TemperatureField(
            trials.rate_scales[:num_rates],
            jnp.sqrt(trials.sensor_variance),
            failure_probabilities=trials.failure_probabilities,
            failure_limit=trials.failure_limit,
            basis=basis[:, :num_rates],
        )
        result = sj.filter(model, readings, method, key=key)
        return result.mean[:, : len(basis)], result.ess, result.diagnostics.get("failed_searches", 0)

    return jax.lax.map(one, (trials.basis, trials.readings, keys), batch_size=batch_size)


def estimate(
    study: Settings, trials: Trials, name: str, num_particles: int, seed: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """One method's (R, T, M) means, and its diagnostics."""
    count = study["num_sampled"]
    references = {
        "NumPy PF-Doucet": (0, "drawn"),
        "NumPy PF-EIS": (count, "drawn"),
        "NumPy PF-MT": (count, "tracked"),
        "optimal proposal": (0, "optimal"),
    }
    if name in references:
        return particle_filter(trials, num_particles, *references[name], np.random.default_rng([seed, 1])), {}
    proposal = {
        "bootstrap": None,
        "K-dim bootstrap": None,
        "PF-Doucet": sj.proposals.Laplace(),
        "PF-EIS": sj.proposals.Laplace(sampled=count),
        "PF-MT": sj.proposals.ModeTracking(sampled=count),
    }[name]
    method = sj.ParticleFilter(num_particles, proposal=proposal, threshold=1)
    keys = jax.random.split(jax.random.key(seed), study["num_trials"])
    num_rates = count if name == "K-dim bootstrap" else study["places"]
    means, ess, failures = filter_trials(trials, method, num_rates, keys, study["batch_size"])
    return np.asarray(means), {"ess": np.mean(ess), "failed_searches": np.mean(failures) / num_particles}


def score(errors: np.ndarray) -> dict[str, Any]:
    """The figures of (R, T) squared norms of the error."""
    per_trial = np.sqrt(errors.mean(axis=1))
    return {
        "rmse": mean_and_error(per_trial),
        "median_rmse": np.median(per_trial),
        "rmse_of_first_five_steps": mean_and_error(np.sqrt(errors[:, :5].mean(axis=1))),
    }


def versus(errors: np.ndarray, rival: np.ndarray) -> dict[str, Any]:
    """The paired difference, and how often a Figure 2 of ten trials would have the lower curve on average."""
    num_sets = len(errors) // PUBLISHED_TRIALS
    own, other = (
        np.sqrt(
            of[: num_sets * PUBLISHED_TRIALS].reshape(num_sets, PUBLISHED_TRIALS, of.shape[1]).mean(axis=1)
        )
        for of in (errors, rival)
    )
    return {
        "excess": mean_and_error(np.sqrt(errors.mean(axis=1)) - np.sqrt(rival.mean(axis=1))),
        "sets_of_ten": num_sets,
        "sets_won": np.sum(own.mean(axis=1) < other.mean(axis=1)),
    }


def compare(study: Settings, seed: int) -> tuple[dict[str, Any], dict[int, dict[str, np.ndarray]]]:
    """The summary, and each method's RMSE at each step. All the methods see the same trials."""
    trials = simulate(study, np.random.default_rng(seed))

    def squared_errors(means: np.ndarray) -> np.ndarray:
        return np.sum((means - trials.temperatures) ** 2, axis=-1)

    floor = squared_errors(told_the_failures(trials))
    summary, curves = {FLOOR: score(floor)}, {}
    for num_particles in study["num_particles"]:
        rows, errors = {}, {}
        for name in study["methods"]:
            means, diagnostics = estimate(study, trials, name, num_particles, seed)
            errors[name] = squared_errors(means)
            rows[name] = score(errors[name]) | diagnostics
        rows["PF-EIS"]["against_rival"] = versus(errors["PF-EIS"], errors[study["rival"]])
        summary[f"{num_particles} particles"] = rows
        shown = {name: errors[name] for name in errors if not name.startswith("NumPy")} | {FLOOR: floor}
        curves[num_particles] = {name: np.sqrt(squares.mean(axis=0)) for name, squares in shown.items()}
    return summary, curves


def figure_two(panels: dict[str, dict[str, np.ndarray]]) -> Figure:
    figure = Figure(figsize=(2.2 + 2.4 * len(panels), 3.2), layout="constrained")
    lines: dict[str, Any] = {}
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        for name, curve in curves.items():
            style = "k:" if name == FLOOR else f"C{names.index(name)}"
            (lines[name],) = ax.semilogy(np.arange(1, len(curve) + 1), curve, style)
        ax.set_title(title, fontsize=10)
        ax.set(xlabel="step")
    axes[0].set(ylabel="RMSE of the temperatures")
    figure.legend(lines.values(), lines.keys(), loc="outside right upper", fontsize=8)
    return figure


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    summary = {"figure_1": figure_one(jax.random.key(settings["seed"]), out), "published": PUBLISHED}
    panels = {}
    for name, changes in settings["studies"].items():
        example = settings["examples"][changes["example"]]
        study = example | {shared: settings[shared] for shared in ("num_trials", "batch_size")} | changes
        summary[name], curves = compare(study, settings["seed"])
        for count in study.get("panels", []):
            panels[f"Example {study['example']}, {count} particles"] = curves[count]
    figure_two(panels).savefig(out / "figure_2.png", dpi=85)
    return summary


if __name__ == "__main__":
    run(experiment)
