"""Vaswani's Figure 1 and Examples 2 and 3, and a field of 200 temperatures with 50 particles."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy import fft, ndimage

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run

PUBLISHED = {
    "example_2": "PF-EIS has the least error",
    "example_3": "20 particles: PF-MT is far the best; 40: PF-EIS is the best; 100: all are alike",
}
PUBLISHED_BOUND = 4.84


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


def build_model(study: Settings, key: Array) -> sj.models.TemperatureField:
    places = np.arange(study["places"])
    bases = {
        "identity": lambda: np.eye(len(places)),
        "cosine": lambda: fft.idct(np.eye(len(places)), axis=0, norm="ortho"),
        "random": lambda: jax.random.orthogonal(key, len(places)),
    }
    variances = np.where(places < study["num_sampled"], study["sampled_variance"], study["residual_variance"])
    return sj.models.TemperatureField(
        np.sqrt(variances),
        np.sqrt(study["sensor_variance"]),
        failure_probabilities=np.outer(places < study["failing_places"], [0.1, 0.4]),
        failure_limit=study["failure_limit"],
        basis=bases[study["basis"]](),
    )


def squared_errors(study: Settings, name: str, num_particles: int, trials: Any) -> tuple[np.ndarray, float]:
    """The (trial, time) squared norms of the temperatures' errors, and the share of searches that failed."""
    count, places = study["num_sampled"], study["places"]
    proposal = {
        "Laplace": sj.proposals.Laplace(),
        "PF-EIS": sj.proposals.Laplace(sampled=count),
        "PF-MT": sj.proposals.ModeTracking(sampled=count),
    }.get(name)
    method = sj.ParticleFilter(num_particles, proposal=proposal, threshold=1)

    def one(trial: Any) -> tuple[Array, Array]:
        model, (states, readings), key = trial
        if name == "K-dim bootstrap":
            model = dataclasses.replace(
                model, rate_scales=model.rate_scales[:count], basis=model.basis[:, :count]
            )
        result = sj.filter(model, readings, method, key=key)
        errors = jnp.sum((result.mean[:, :places] - states[:, :places]) ** 2, axis=1)
        return errors, result.diagnostics.get("failed_searches", 0)

    errors, failures = jax.lax.map(one, trials)
    return np.asarray(errors, float), float(np.mean(failures)) / num_particles


def compare(study: Settings, key: Array, out: Path) -> dict[str, Any]:
    """Every method sees the same trials, so differences are paired."""

    def draw(key: Array) -> Any:
        basis_key, data_key, filter_key = jax.random.split(key, 3)
        model = build_model(study, basis_key)
        return model, sj.simulate(model, study["num_steps"], key=data_key), filter_key

    trials = jax.lax.map(draw, jax.random.split(key, study["num_trials"]))
    counts, summary = study["num_particles"], {}
    figure = Figure(figsize=(1 + 3 * len(counts), 3.2), layout="constrained")
    panels = figure.subplots(1, len(counts), sharey=True, squeeze=False)[0]
    for panel, num_particles in zip(panels, counts, strict=True):
        rows, per_trial = {}, {}
        for name in study["methods"]:
            errors, failed = squared_errors(study, name, num_particles, trials)
            per_trial[name] = np.sqrt(errors.mean(axis=1))
            rows[name] = {
                "rmse": mean_and_error(per_trial[name]),
                "median_rmse": np.median(per_trial[name]),
                "pooled_rmse": np.sqrt(errors.mean()),
                "failed_searches": failed,
            }
            panel.semilogy(np.arange(1, errors.shape[1] + 1), np.sqrt(errors.mean(axis=0)), label=name)
        ranking = sorted(rows, key=lambda name: per_trial[name].mean())
        for name in ranking[1:]:
            rows[name]["excess_over_best"] = mean_and_error(per_trial[name] - per_trial[ranking[0]])
        summary[f"{num_particles} particles"] = {"ranking": ranking, **rows}
        panel.set(title=f"{num_particles} particles", xlabel="step")
    panels[0].set(ylabel="RMSE of the temperatures")
    panels[0].legend()
    figure.savefig(out, dpi=90)
    return summary


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    key = jax.random.key(settings["seed"])
    summary = {"figure_1": figure_one(key, out), "published": PUBLISHED}
    for name, study in settings["studies"].items():
        summary[name] = compare(study, key, out / f"{name}.png")
    return summary


if __name__ == "__main__":
    run(experiment)
