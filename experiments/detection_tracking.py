"""Seven targets from unlabelled detections: Figures 4.9 to 4.12 and Table 4.3 of the homotopy thesis."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.special import ndtri

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from experiments._targets import Joint, filter_of, over_scenes
from smcjax import plot

PUBLISHED_TABLE = {
    "levels": [7, 2, 0, 0, 0, 0, 0],
    "moves": [9, 16, 41, 47, 33, 23, 1],
    "ess": [7.51, 5.03, 5.02, 7.51, 5.01, 5.01, 9.99],
}


class MixtureRadar(sj.Model):
    """Section 4.3.3. The state is (x, vx, y, vy, z), where z ~ N(0, 1) picks the next push's component.

    The motion has the thesis's law, and each transition is Gaussian, so a kernel can move its noise.
    """

    initial_scale: Array

    def initial(self) -> sj.Normal:
        return sj.Normal(jnp.zeros(5), self.initial_scale)

    def transition(self, x: Array, u: None) -> sj.MultivariateNormal:
        is_wide = x[4] < ndtri(0.8)
        push = np.array([[0.5, 0], [1, 0], [0, 0.5], [0, 1], [0, 0]])
        mean = jnp.array([x[0] + x[1], x[1], x[2] + x[3], x[3], 0.0])
        factor = jnp.column_stack([jnp.sqrt(jnp.where(is_wide, 0.7, 0.1)) * push, np.eye(5)[4]])
        return sj.MultivariateNormal(mean + jnp.where(is_wide, -0.01, 0.01) * push.sum(axis=1), factor=factor)

    def observation(self, x: Array, u: None) -> sj.Mixture:
        exact, period = (
            jnp.array([jnp.arctan2(x[2], x[0]), jnp.hypot(x[0], x[2])]),
            np.array([math.tau, np.inf]),
        )
        wide = sj.WrappedNormal(exact - 0.01, math.sqrt(0.004), period=period)
        return sj.Mixture([0.8, 0.2], [wide, sj.WrappedNormal(exact + 0.01, 0.01, period=period)])


class Scene(NamedTuple):
    starts: Array
    paths: np.ndarray  # (T, M, 2)
    labelled: np.ndarray  # row m is the detection of target m


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    scale = settings["initial_scale"]
    models = {
        "linear": sj.models.ConstantVelocity(math.sqrt(0.7), math.sqrt(0.004), initial_scale=scale),
        "range_bearing": MixtureRadar(jnp.array([scale] * 4 + [1.0])),
    }
    figure = Figure(figsize=(13, 8), layout="constrained")
    axes, summary = figure.subplots(2, 3), {}
    axes[1, 2].remove()
    for row, (case, study) in zip(axes, settings["cases"].items(), strict=False):
        model, names = models[case], study["filters"]
        scenes = [random_scene(settings, model, seed) for seed in range(study["num_scenes"])]
        tracks = {name: track(settings, model, scenes, settings["filters"][name]) for name in names}
        means = {name: found.mean for name, found in tracks.items()}
        joint = {"model": model, "method": sj.ParticleFilter(settings["num_joint_particles"])}
        means["joint_bootstrap"] = over_scenes(joint_filter, scenes, settings["batch_size"], **joint)
        summary[case] = {name: score(mean, scenes) for name, mean in means.items()}
        for name, found in tracks.items():
            patchy = track(settings, model, scenes, settings["filters"][name], settings["miss_probability"])
            summary[case][name]["with_misses"] = score(patchy.mean, scenes)
            if "likelihood_levels" in found.diagnostics:
                summary[case][name]["table_4_3"] = table(found.diagnostics)
        if case == "linear":
            summary[case]["by_ess_fraction"] = by_ess_fraction(settings, model, scenes, row[2])
        plot.tracks(means[names[0]][0, ..., :4:2], truth=scenes[0].paths, ax=row[0])
        row[0].set_title(
            f"Figure {'4.10' if case == 'linear' else '4.11'}: {case}, {names[0]}".replace("_", " ")
        )
        for name, mean in means.items():
            row[1].semilogy(errors(mean, scenes).mean(axis=0), label=name.replace("_", " "))
        row[1].set(title=f"Figure 4.12: mean of {len(scenes)} scenes", xlabel="step", ylabel="RMSE")
        row[1].locator_params(axis="x", integer=True)
        row[1].legend(fontsize="small")
    figure.savefig(out / "detection_tracking.png", dpi=60)
    return summary | {"published_table_4_3": PUBLISHED_TABLE}


def random_scene(settings: Settings, model: sj.Model, seed: int) -> Scene:
    random, count = np.random.default_rng(seed), settings["num_targets"]
    starts = np.zeros((count, len(model.initial().mean)))
    starts[:, 0:4:2] = random.uniform(-settings["half_width"], settings["half_width"], (count, 2))
    starts[:, 1:4:2] = random.normal(size=(count, 2))
    states, labelled = sj.simulate(
        Joint(model, jnp.asarray(starts)), settings["num_steps"], key=jax.random.key(seed)
    )
    return Scene(jnp.asarray(starts), np.asarray(states)[..., :4:2], np.asarray(labelled))


def track(
    settings: Settings, model: sj.Model, scenes: list[Scene], options: Settings, miss_probability: float = 0.0
) -> sj.tracking.DetectionTracks:
    """The tracks of all the scenes, stacked, from detections in a random order."""
    scans = []
    for seed, scene in enumerate(scenes):
        random = np.random.default_rng([seed, 1])
        shuffled = np.array([random.permutation(rows) for rows in scene.labelled])
        shuffled[random.random(shuffled.shape[:2]) < miss_probability] = np.nan
        scans.append((scene.starts, shuffled))
    shared = {"model": model, "method": filter_of(options), "gate": settings["gate"]}
    return over_scenes(track_one, scans, settings["batch_size"], **shared)


def track_one(
    scans: tuple[Array, Array], seed: Array, model: sj.Model, method: sj.ParticleFilter, gate: float
) -> sj.tracking.DetectionTracks:
    starts, detections = scans
    key = jax.random.key(seed)
    return sj.tracking.track_detections(model, detections, method, starts=starts, key=key, gate=gate)


def joint_filter(scene: Scene, seed: Array, model: sj.Model, method: sj.ParticleFilter) -> Array:
    """It is told which target each detection came from."""
    return sj.filter(Joint(model, scene.starts), scene.labelled, method, key=jax.random.key(seed)).mean


def errors(means: np.ndarray, scenes: list[Scene]) -> np.ndarray:
    return np.asarray(sj.tracking.rmse(means[..., :4:2], np.array([scene.paths for scene in scenes])))


def score(means: np.ndarray, scenes: list[Scene]) -> dict[str, Any]:
    of_scenes = errors(means, scenes).mean(axis=1)
    return {"rmse": mean_and_error(of_scenes), "median_rmse": np.median(of_scenes), "of_scenes": of_scenes}


def table(diagnostics: dict[str, np.ndarray]) -> dict[str, Any]:
    """Where the homotopy stopped: for each target of the first scene at its tenth step, and in all scenes."""
    # The drift's levels count from 0, and the first step has no drift.
    columns = {"levels": diagnostics["num_levels"] - 1, "ess": diagnostics["level_ess"][..., -1]}
    if "num_moves" in diagnostics:
        columns["moves"] = diagnostics["num_moves"]
    step = min(10, columns["ess"].shape[1] - 1)
    means = {name: column[:, 1:].mean(axis=(1, 2)) for name, column in columns.items()}
    return {
        "one_step": {name: column[0, step] for name, column in columns.items()},
        "all_steps": {name: mean_and_error(of_scenes) for name, of_scenes in means.items()},
        "stopped_at_level_0": mean_and_error(np.mean(columns["levels"][:, 1:] == 0, axis=(1, 2))),
    }


def by_ess_fraction(
    settings: Settings, model: sj.Model, scenes: list[Scene], ax: Any
) -> list[dict[str, Any]]:
    """Stop the learning filter at ever higher ESS, so that it makes more moves."""
    rows, options = [], settings["filters"]["learning_by_moves"]
    for fraction in settings["ess_fractions"]:
        found = track(
            settings, model, scenes, options | {"homotopy": options["homotopy"] | {"ess_fraction": fraction}}
        )
        stops = {name: of_all["mean"] for name, of_all in table(found.diagnostics)["all_steps"].items()}
        total = stops["levels"] * options["homotopy"]["num_moves"] + stops["moves"]
        rows.append({"fraction": fraction, "total_moves": total, **stops, **score(found.mean, scenes)})
    panels = {"median_rmse": (ax, "median RMSE", "C0"), "ess": (ax.twinx(), "ESS", "C1")}
    for name, (axis, label, colour) in panels.items():
        axis.semilogx([row["total_moves"] for row in rows], [row[name] for row in rows], "o-", color=colour)
        axis.set_ylabel(label, color=colour)
    ax.set(title="Figure 4.9: by the ESS threshold", xlabel="mean moves in a step")
    return rows


if __name__ == "__main__":
    run(experiment)
