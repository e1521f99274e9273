"""Ensemble Kalman filters on Lorenz-96, beside the errors that DAPPER lists for Sakov and Oke's setting."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run

SIZE, STEP, FORCING = 40, 0.05, 8.0
# From dapper/mods/Lorenz96/sakov2008.py, as are their inflations and radius.
PUBLISHED = {"EnKF 40": 0.22, "ETKF 24": 0.18, "LETKF 7": 0.22}


class Lorenz96(sj.Model):
    """One Runge-Kutta step between observations of every entry in unit noise."""

    def initial(self) -> sj.Normal:
        return sj.Normal(jnp.eye(SIZE)[0], 0.001**0.5)

    def transition(self, x: Array, u: None) -> sj.Normal:
        def slope(x: Array) -> Array:
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING

        first = slope(x)
        second = slope(x + STEP / 2 * first)
        third = slope(x + STEP / 2 * second)
        return sj.Normal(x + STEP / 6 * (first + 2 * second + 2 * third + slope(x + STEP * third)), 0.0)

    def observation(self, x: Array, u: None) -> sj.Normal:
        return sj.Normal(x, 1.0)


def taper(radius: float) -> np.ndarray:
    """Gaspari and Cohn's weights round the ring. As in DAPPER, they are about exp(-1 / 2) at the radius."""
    gaps = np.abs(np.arange(SIZE)[:, None] - np.arange(SIZE))
    r = np.minimum(gaps, SIZE - gaps) / (1.82 * radius)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.select([r <= 1, r < 2], [near, far])


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    model, summary = Lorenz96(), {}
    keys = [jax.random.split(jax.random.key(seed)) for seed in range(settings["num_trials"])]
    trials = [(*sj.simulate(model, settings["num_steps"], key=first), second) for first, second in keys]
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for row, (name, given) in enumerate(settings["filters"].items()):
        options = {option: value for option, value in given.items() if option != "radius"}
        method = sj.EnsembleKalman(
            **options, localisation=taper(given["radius"]) if "radius" in given else None
        )
        errors, is_told = [], []
        for states, y, key in trials:
            result = sj.filter(model, y, method, key=key)
            errors.append(np.sqrt(np.mean((result.mean - states) ** 2, axis=1))[settings["burn_in"] :].mean())
            is_told.append(not result.health.ok)
        summary[name] = {
            "rmse": mean_and_error(errors),
            "median": np.median(errors),
            "each_trial": errors,
            "warned": is_told,
            "published": PUBLISHED.get(name),
        }
        ax.plot(errors, [row] * len(errors), "o", color="C0", alpha=0.5, label=None if row else "a trial")
        if name in PUBLISHED:
            ax.plot(PUBLISHED[name], row, "k|", markersize=20, label=None if row else "DAPPER")
    ax.set(xscale="log", xlabel="RMSE of the analysis", yticks=range(len(summary)), yticklabels=list(summary))
    ax.legend()
    figure.savefig(out / "lorenz96.png", dpi=150)
    plt.close(figure)
    return summary


if __name__ == "__main__":
    run(experiment)
