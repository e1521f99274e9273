"""Localise a wheeled robot from its wheel speeds and one ultra-wideband range at each step.

    python examples/robot.py uwb_labyrinth.csv

The data are Tim Pfeifer's (TU Chemnitz, CC BY-SA 4.0); docs/data.md gives their origin and columns.
"""

import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import smcjax as sj

AXLE = 0.157  # metres between the wheels


class Robot(sj.Model):
    """The state is a position and a heading. Noise enters through the two wheels, so it has no density."""

    wheel_scale: jax.Array = sj.positive()
    range_bias: jax.Array = sj.real()
    range_scale: jax.Array = sj.positive()

    def initial(self) -> sj.Product:
        return sj.Product(
            {"position": sj.Uniform(jnp.zeros(2), 2.4), "heading": sj.Uniform(-math.pi, math.pi)}
        )

    def transition(self, x: dict, u: dict) -> sj.Simulator:
        def drive(key: jax.Array) -> dict:
            left, right = sj.Normal(u["wheels"], self.wheel_scale).sample(key)
            turn = u["time_step"] * (left - right) / AXLE
            midway = x["heading"] + turn / 2
            step = u["time_step"] * (left + right) / 2 * jnp.array([jnp.cos(midway), jnp.sin(midway)])
            return {"position": x["position"] + step, "heading": x["heading"] + turn}

        return sj.Simulator(drive)

    def observation(self, x: dict, u: dict) -> sj.StudentT:
        distance = jnp.linalg.norm(x["position"] - u["anchor"])
        return sj.StudentT(4, distance + self.range_bias, self.range_scale)


def position_error(path: Path, key: jax.Array) -> float:
    """The RMSE in metres, once the first 200 rows have found the robot."""
    table = pd.read_csv(path)
    inputs = {
        "time_step": table["t"].diff().fillna(0),
        "wheels": table[["v_left", "v_right"]],
        "anchor": table[["anchor_x", "anchor_y"]],
    }
    robot = Robot(wheel_scale=0.03, range_bias=0.12, range_scale=0.12)
    result = sj.filter(robot, table["range"], sj.ParticleFilter(5000), key=key, inputs=inputs)
    errors = np.asarray(result.mean["position"]) - table[["x_true", "y_true"]].to_numpy()
    return float(np.sqrt(np.mean(np.sum(errors[200:] ** 2, axis=1))))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"Position RMSE: {position_error(Path(sys.argv[1]), jax.random.key(0)):.3f} m")
