"""Ten targets among 200 sensors: Figures 4.6 to 4.8 of the drift homotopy thesis, and harder scenes."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from experiments._sensor_scenes import (
    JointField,
    Scene,
    in_batches,
    motion,
    of_one_shape,
    random_scene,
    track,
    with_paths,
)
from experiments._targets import filter_of, ignoring_collapse
from smcjax import plot

PUBLISHED = "No numbers: drift homotopy's RMSE stays low on few sensors, and both joint filters diverge."


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    scenes = [random_scene(settings, seed) for seed in range(settings["num_scenes"])]
    methods = {name: filter_of(table) for name, table in settings["per_target"].items()}
    tracks = {name: in_batches(track, scenes, settings, method=method) for name, method in methods.items()}
    positions = {name: results.positions for name, results in tracks.items()}
    for name, table in settings["joint"].items():
        # One at a time: inside a larger program its factorisations hang JAX on CPU (see docs/devices.md).
        positions[name] = np.array(
            [joint_filter(settings, table, scene, seed) for seed, scene in enumerate(of_one_shape(scenes))]
        )
    paths = np.array([scene.paths for scene in scenes])
    errors = {name: np.asarray(sj.tracking.rmse(found, paths)) for name, found in positions.items()}
    main = next(iter(methods))
    awake = tracks[main].awake
    draw(scenes[0], {name: found[0] for name, found in positions.items()}, errors, awake, out)

    summary = {
        "rmse": errors[main].mean(),
        "bootstrap_rmse": errors["joint_bootstrap"].mean(),
        "active_fraction": awake.mean(),
        "largest_active_fraction": awake.mean(axis=2).max(),
        "matched_fraction": tracks[main].matched.mean(),
        "published": PUBLISHED,
        "methods": {name: score(found, paths) for name, found in positions.items()},
    }
    if settings["hard_scenes"]:
        summary["supports"] = planted_supports(settings)
        summary["dead_sensors"] = with_dead_sensors(settings, scenes, methods[main])
        summary["turnover"] = with_turnover(settings, scenes, methods["per_target_bootstrap"])
        summary["more_turnover"] = more_turnover(settings, methods["per_target_bootstrap"])
        summary["crossings"] = {
            f"{angle} degrees": crossings(settings, angle, methods[main])
            for angle in settings["crossing_angles"]
        }
    return summary


def joint_filter(settings: Settings, table: Settings, scene: Scene, seed: int) -> jax.Array:
    model = JointField(motion(settings), jnp.asarray(scene.starts), scene.field, settings["num_readings"])
    look_ahead = JointField.look_ahead if table.get("auxiliary") else None
    method = sj.ParticleFilter(table["num_particles"], look_ahead=look_ahead)
    with ignoring_collapse():
        return sj.filter(model, scene.readings.mean(axis=1), method, key=jax.random.key(seed)).mean[..., ::2]


def score(positions: np.ndarray, paths: np.ndarray) -> dict[str, Any]:
    errors = np.mean(sj.tracking.rmse(positions, paths), axis=1)
    distances = np.mean(sj.tracking.ospa(positions, paths, cutoff=10), axis=1)
    return {
        "rmse": mean_and_error(errors),
        "median_rmse": np.median(errors),
        "ospa": mean_and_error(distances),
    }


def planted_supports(settings: Settings) -> dict[str, Any]:
    """Four targets far apart, each heard only within half the radius of a link."""
    scores, reach = [], settings["field"]["radius"] / 2
    for seed in range(settings["num_scenes"]):
        field, random = random_scene(settings, seed).field, np.random.default_rng([seed, 1])
        targets = (
            np.max(field.positions)
            * (np.array([[1, 1], [1, 3], [3, 1], [3, 3]]) + random.uniform(-0.3, 0.3, (4, 2)))
            / 4
        )
        planted = np.linalg.norm(targets[:, None] - np.asarray(field.positions), axis=-1) < reach
        intensities = random.normal(
            field.intensity_mean, field.intensity_scale, (settings["num_readings"], 4)
        )
        readings = random.normal(
            intensities @ (planted * np.asarray(field.attenuation(targets))), field.noise_scale
        )
        covariance = sj.tracking.RunningCovariance.empty(field, forgetting=0.94).update(readings)
        found = np.asarray(sj.tracking.sparse_factors(field, covariance, 4).matrix) != 0
        overlaps = planted.astype(int) @ found
        hits = overlaps[np.arange(4), sj.tracking.assign(-overlaps)].sum()
        scores.append((hits / found.sum(), hits / planted.sum()))
    return dict(zip(("precision", "recall"), map(mean_and_error, np.transpose(scores)), strict=True))


def with_dead_sensors(settings: Settings, scenes: list[Scene], method: sj.ParticleFilter) -> dict[str, Any]:
    """A share of the sensors dies, each at a random step of the first half."""
    damaged = []
    for seed, scene in enumerate(scenes):
        random, (num_steps, _, count) = np.random.default_rng([seed, 2]), scene.readings.shape
        is_dead = np.arange(num_steps)[:, None, None] >= random.integers(num_steps // 2, size=count)
        readings = np.where(
            is_dead & (random.random(count) < settings["dead_fraction"]), np.nan, scene.readings
        )
        damaged.append(scene._replace(readings=readings))
    positions = in_batches(track, damaged, settings, method=method).positions
    return score(positions, np.array([scene.paths for scene in scenes]))


def with_turnover(
    settings: Settings, scenes: list[Scene], method: sj.ParticleFilter, **options: int
) -> dict[str, Any]:
    """No start is known. Half the targets appear late, and the others leave early."""
    (num_steps, count, _), changed = scenes[0].paths.shape, []
    for seed, scene in enumerate(scenes):
        changes = np.random.default_rng([seed, 3]).integers(2, num_steps - 2, size=count)
        is_present = (np.arange(num_steps)[:, None] >= changes) == (np.arange(count) % 2 == 0)
        changed.append(with_paths(scene, np.where(is_present[..., None], scene.paths, np.nan), seed))
    unknown = settings | {"initial_scale": settings["unknown_initial_scale"]}
    results = in_batches(track, changed, unknown, method=method, starts=None, max_targets=count, **options)
    paths = np.array([scene.paths for scene in changed])
    distances = np.mean(sj.tracking.ospa(results.positions, paths, cutoff=10), axis=1)
    num_present = np.sum(~np.isnan(paths[..., 0]), axis=2)
    right_counts = np.mean(np.sum(results.identities >= 0, axis=2) == num_present, axis=1)
    begun = (results.identities.max(axis=(1, 2)) + 1) / count
    names = ("ospa", "steps_with_the_right_count", "tracks_per_target")
    return dict(zip(names, map(mean_and_error, (distances, right_counts, begun)), strict=True))


def more_turnover(settings: Settings, method: sj.ParticleFilter) -> dict[str, Any]:
    """`with_turnover` on more scenes, and with one thing changed."""

    def outcome(noise_factor: float = 1.0, **options: int) -> dict[str, Any]:
        field = settings["field"] | {"noise_scale": noise_factor * settings["field"]["noise_scale"]}
        seeds = range(settings["num_turnover_scenes"])
        scenes = [random_scene(settings | {"field": field}, seed) for seed in seeds]
        return with_turnover(settings, scenes, method, **options)

    return {"default": outcome(), "patience_2": outcome(patience=2), "ten_times_the_noise": outcome(10.0)}


def crossings(settings: Settings, angle: float, method: sj.ParticleFilter) -> dict[str, Any]:
    """A pair has swapped if, at the last step, exchanging its tracks brings them nearer to the targets."""
    scenes = [random_scene(settings, seed, angle) for seed in range(settings["num_scenes"])]
    positions = in_batches(track, scenes, settings, method=method).positions
    found = positions[:, -1].reshape(-1, 2, 2)
    truth = np.array([scene.paths[-1] for scene in scenes]).reshape(-1, 2, 2)
    swapped = sj.tracking.rmse(found[:, ::-1], truth) < sj.tracking.rmse(found, truth)
    return {"swapped": mean_and_error(swapped), "all_finite": np.isfinite(positions).all()}


def draw(
    scene: Scene, positions: dict[str, Any], errors: dict[str, Any], awake: np.ndarray, out: Path
) -> None:
    figure = Figure(figsize=(11, 8), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    main = next(iter(positions))
    plot.tracks(
        positions[main], truth=scene.paths, sensors=scene.field.positions, awake=awake[0, -1], ax=axes[0]
    )
    plot.tracks(positions["joint_bootstrap"], truth=scene.paths, sensors=scene.field.positions, ax=axes[1])
    axes[0].set_title(f"Figure 4.6: {main.replace('_', ' ')}")
    axes[1].set_title("Figure 4.6: joint bootstrap")
    for name, error in errors.items():
        axes[2].semilogy(error.mean(axis=0), label=name.replace("_", " "))
    axes[2].set(title=f"Figure 4.7: mean of {len(awake)} scenes", xlabel="step", ylabel="RMSE")
    axes[2].legend()
    counts = awake.sum(axis=2)
    axes[3].fill_between(range(counts.shape[1]), counts.min(axis=0), counts.max(axis=0), alpha=0.3)
    axes[3].plot(counts.mean(axis=0))
    axes[3].set(
        title="Figure 4.8: mean and range", xlabel="step", ylabel="sensors awake", ylim=(0, awake.shape[2])
    )
    for ax in axes[2:]:
        ax.locator_params(axis="x", integer=True)
    figure.savefig(out / "sensor_tracking.png", dpi=75)


if __name__ == "__main__":
    run(experiment)
