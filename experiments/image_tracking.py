"""Learn to track a disc from small images, end to end, with each gradient estimator and resampler."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import smcjax as sj
from experiments import _disc
from experiments._runner import Settings, mean_and_error, run

_SMOOTHING = 25  # steps of training in each point of a curve


def method_for(row: str, settings: Settings) -> sj.Method:
    """A row names an estimator, a resampler, or a resampler and an estimator, as in "Soft, Naive"."""
    resamplers = {
        "Soft": sj.resampling.Soft(settings["soft_alpha"]),
        "Kernel": sj.resampling.Kernel(settings["kernel_bandwidth"]),
        "OptimalTransport": sj.resampling.OptimalTransport(**settings["transport"]),
    }
    options: dict[str, Any] = {}
    for name in row.split(", "):
        if name in resamplers:
            options["resampler"] = resamplers[name]
        else:
            options["gradient"] = getattr(sj.gradients, name)()
    return sj.ParticleFilter(settings["num_particles"], **options)


def plot(film: _disc.Films, model: _disc.Tracker, curves: dict[str, np.ndarray], path: Path) -> None:
    """Some frames of one film with the learnt filter's particles, and the loss of each row in training."""
    features = jax.vmap(model.encoder)(film.frames)
    result = sj.filter(model, features, sj.ParticleFilter(200), key=jax.random.key(0), history=True)
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 2])
    steps = np.linspace(0, len(features) - 1, 6).astype(int)
    edge = 1 + 1 / (_disc.SIDE - 1)
    for axes, step in zip(top.subplots(1, len(steps)), steps, strict=True):
        frame = film.frames[step].reshape(_disc.SIDE, _disc.SIDE)
        axes.imshow(frame, cmap="gray", origin="lower", extent=(-edge, edge, -edge, edge), vmin=0, vmax=1)
        weights = np.exp(result.history.log_weights[step])
        axes.scatter(*result.history.particles[step, :, :2].T, s=400 * weights, color="tab:orange", lw=0)
        axes.plot(*film.positions[step], "+", color="tab:cyan", markersize=10)
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), xticks=[], yticks=[], title=f"frame {step}")
    axes = bottom.subplots()
    for row, losses in curves.items():
        means = losses[: len(losses) // _SMOOTHING * _SMOOTHING].reshape(-1, _SMOOTHING).mean(axis=1)
        axes.plot(_SMOOTHING * (np.arange(len(means)) + 1), np.sqrt(means) * (_disc.SIDE - 1) / 2, label=row)
    axes.set(xlabel="step of Adam", ylabel="RMS error in training, pixels")
    axes.legend(ncols=3, fontsize="small")
    figure.savefig(path, dpi=90)


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    length, seeds = settings["num_frames"], range(settings["num_trials"])
    films = _disc.make_films(0, settings["num_films"], length)
    held_out = _disc.make_films(1, settings["num_held_out"], length)

    def judge(models: list[_disc.Tracker]) -> dict[str, Any]:
        return mean_and_error(
            [_disc.held_out_error(one, held_out, settings["test_particles"]) for one in models]
        )

    starts = [_disc.untrained(jax.random.key(seed)) for seed in seeds]
    shape = (settings["num_steps"], settings["batch_size"])
    batches = [np.random.default_rng(seed).integers(settings["num_films"], size=shape) for seed in seeds]
    errors, curves, trained = {"untrained": judge(starts)}, {}, {}
    for row in settings["rows"]:
        trainer = _disc.Trainer(_disc.by_filter(method_for(row, settings)), settings["learning_rate"])
        runs = [trainer.train(starts[at], films, batches[at], jax.random.key(100 + at)) for at in seeds]
        errors[row] = judge([model for model, _ in runs])
        curves[row], trained[row] = np.mean([losses for _, losses in runs], axis=0), runs[0][0]
        print(f"{row}: held-out error {errors[row]['mean']:.2f} pixels", flush=True)
    plot(
        _disc.Films(*(part[0] for part in held_out)),
        trained[settings["rows"][0]],
        curves,
        out / "tracking.png",
    )
    return {"held_out_error": errors}


if __name__ == "__main__":
    run(experiment)
