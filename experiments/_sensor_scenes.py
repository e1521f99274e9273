"""Random fields of sensors with targets in them, and the joint model that sees every sensor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import smcjax as sj
from experiments._runner import Settings
from experiments._targets import Joint, over_scenes


class Scene(NamedTuple):
    """A tracker is given all of this but the paths."""

    field: sj.tracking.SensorField
    starts: np.ndarray  # (M, 4): the centres of the starting priors
    paths: np.ndarray  # (T, M, 2)
    readings: np.ndarray


def motion(settings: Settings) -> sj.models.ConstantVelocity:
    scale = math.sqrt(settings["acceleration_variance"])
    return sj.models.ConstantVelocity(scale, initial_scale=settings["initial_scale"])


def random_scene(settings: Settings, seed: int, crossing_angle: float | None = None) -> Scene:
    """With an angle in degrees, the targets come in pairs that meet at one point at the middle step."""
    random, count, num_steps = np.random.default_rng(seed), settings["num_targets"], settings["num_steps"]
    side = settings["spacing"] * math.sqrt(settings["num_sensors"])
    field = sj.tracking.SensorField(
        random.uniform(0, side, (settings["num_sensors"], 2)), **settings["field"]
    )
    places, velocities = random.uniform(0.2 * side, 0.8 * side, (count, 2)), random.normal(size=(count, 2))
    pushes = math.sqrt(settings["acceleration_variance"]) * random.normal(size=(num_steps - 1, count, 2))
    speeds = np.cumsum([np.zeros((count, 2)), *pushes], axis=0)
    drifts = np.cumsum([np.zeros((count, 2)), *(speeds[:-1] + pushes / 2)], axis=0)
    if crossing_angle is not None:
        middle = num_steps // 2
        headings = np.repeat(random.uniform(0, 360, count // 2), 2) + crossing_angle * (np.arange(count) % 2)
        directions = np.stack([np.cos(np.radians(headings)), np.sin(np.radians(headings))], axis=1)
        velocities = settings["crossing_speed"] * directions - speeds[middle]
        places = np.repeat(places[::2], 2, axis=0) - middle * velocities - drifts[middle]
    paths = places + np.arange(num_steps)[:, None, None] * velocities + drifts
    starts = np.stack([places, velocities], axis=-1).reshape(count, 4)
    starts += settings["initial_scale"] * random.normal(size=(count, 4))
    return with_paths(Scene(field, starts, paths, np.zeros((0, settings["num_readings"]))), paths, seed)


def with_paths(scene: Scene, paths: np.ndarray, seed: int) -> Scene:
    """The scene with other paths, and their readings."""
    readings = scene.field.sense(paths, scene.readings.shape[1], key=jax.random.key(seed))
    return scene._replace(paths=paths, readings=np.array(readings))


def track(
    scene: Scene, seed: int | Array, *, settings: Settings, method: sj.ParticleFilter, **options: object
) -> sj.tracking.SensorTracks:
    options = {"starts": scene.starts, "sensors_per_target": settings["sensors_per_target"]} | options
    key = jax.random.fold_in(jax.random.key(seed), 2**20)
    return sj.tracking.track_sensors(
        motion(settings), scene.readings, scene.field, method, position=(0, 2), key=key, **options
    )


def in_batches(function: Callable[..., Any], scenes: list[Scene], settings: Settings, **shared: Any) -> Any:
    return over_scenes(function, of_one_shape(scenes), settings["batch_size"], settings=settings, **shared)


def of_one_shape(scenes: list[Scene]) -> list[Scene]:
    """With each field's table of neighbours filled out to the widest, so that one program serves them all."""
    width = max(scene.field.neighbours.shape[1] for scene in scenes)

    def widened(scene: Scene) -> Scene:
        table = np.asarray(scene.field.neighbours)
        table = np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=len(table))
        return eqx.tree_at(lambda scene: scene.field.neighbours, scene, table)

    return list(map(widened, scenes))


class JointField(Joint):
    """All the targets, seen through every sensor's mean reading."""

    field: sj.tracking.SensorField
    num_readings: int

    def observation(self, x: Array, u: None) -> "_MeanReadings":
        root = math.sqrt(self.num_readings)
        gains = self.field.attenuation(x[:, ::2])
        spread = self.field.intensity_scale / self.field.noise_scale * gains
        return _MeanReadings(
            self.field.intensity_mean * gains.sum(axis=0), spread, self.field.noise_scale / root
        )

    def look_ahead(self, x: Array, y: Array, u: None) -> Array:
        return self.observation(self.transition(x, u).batch.mean, u).log_prob(y)


class _MeanReadings(eqx.Module):
    """The exact Gaussian, of covariance scale^2 (I + spread' spread), up to a constant."""

    centre: Array
    spread: Array
    scale: Array

    def log_prob(self, value: Array) -> Array:
        residual = (value - self.centre) / self.scale
        lower = jnp.linalg.cholesky(jnp.eye(len(self.spread)) + self.spread @ self.spread.T)
        flicker = jax.scipy.linalg.cho_solve((lower, True), self.spread @ residual)
        misfit = jnp.sum((residual - flicker @ self.spread) ** 2) + jnp.sum(flicker**2)
        return -misfit / 2 - jnp.log(jnp.diagonal(lower)).sum()
