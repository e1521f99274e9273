"""The sensor tracker: a bootstrap filter per target at equal time, and time against targets and sensors."""

import argparse
import tomllib
from pathlib import Path

import numpy as np

import smcjax as sj
from benchmarks._measure import print_table, timed
from experiments._runner import Settings, mean_and_error
from experiments._sensor_scenes import random_scene, track
from experiments._targets import filter_of

CONFIG = Path(__file__).parents[1] / "configs" / "experiments" / "sensor_tracking.toml"


def milliseconds_per_step(settings: Settings, method: sj.ParticleFilter) -> float:
    scene = random_scene(settings, 0)
    return (
        1000 * timed(lambda: track(scene, 0, settings=settings, method=method)).best / settings["num_steps"]
    )


def at_equal_time(settings: Settings) -> None:
    rows, scenes = [], [random_scene(settings, seed) for seed in range(settings["num_scenes"])]
    for name, table in settings["per_target"].items():
        method = filter_of(table)
        errors = [
            sj.tracking.rmse(
                track(scene, seed, settings=settings, method=method).positions, scene.paths
            ).mean()
            for seed, scene in enumerate(scenes)
        ]
        error = mean_and_error(errors)
        figures = (error["mean"], error["standard_error"], float(np.median(errors)))
        rows.append(
            (name.replace("_", " "), method.num_particles, milliseconds_per_step(settings, method), *figures)
        )
    header = ("filter", "particles", "ms a step", "RMSE", "s.e.", "median")
    print_table(f"200 sensors and 10 targets, {len(scenes)} scenes", header, rows)


def scaling(settings: Settings, sizes: list[tuple[int, int]]) -> None:
    method = filter_of(settings["per_target"]["drift_homotopy"])
    rows = [
        (
            sensors,
            targets,
            milliseconds_per_step(settings | {"num_sensors": sensors, "num_targets": targets}, method),
        )
        for sensors, targets in sizes
    ]
    print_table("Drift homotopy, at one density of sensors", ("sensors", "targets", "ms a step"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="more sizes, each of which is compiled")
    more = [(1000, 10), (4000, 10), (2000, 20), (2000, 100)] if parser.parse_args().long else []
    settings = tomllib.loads(CONFIG.read_text(encoding="utf-8"))
    at_equal_time(settings)
    scaling(settings, sorted([(200, 10), (2000, 10), (2000, 50), *more]))
