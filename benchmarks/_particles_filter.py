"""Time the bootstrap filter of the library particles. The task comes as JSON on standard input."""

import json
import sys
import time

import numpy as np
import particles

task = json.load(sys.stdin)
model, data = task["model"], np.array(task["y"])
generator = np.random.default_rng(0)


class Volatility(particles.FeynmanKac):
    def M0(self, count: int) -> np.ndarray:
        return generator.normal(model["mean"], model["scale"] / np.sqrt(1 - model["persistence"] ** 2), count)

    def M(self, step: int, x: np.ndarray) -> np.ndarray:
        noise = model["scale"] * generator.standard_normal(len(x))
        return model["mean"] + model["persistence"] * (x - model["mean"]) + noise

    def logG(self, step: int, parents: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -0.5 * (np.log(2 * np.pi) + x + data[step] ** 2 * np.exp(-x))


class Tracking(particles.FeynmanKac):
    matrix = np.kron(np.eye(2), [[1, 1], [0, 1]])
    factor = np.kron(np.eye(2), np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]]))

    def M0(self, count: int) -> np.ndarray:
        return generator.normal(model["initial_mean"], model["initial_scale"], (count, 4))

    def M(self, step: int, x: np.ndarray) -> np.ndarray:
        return x @ self.matrix.T + generator.standard_normal(x.shape) @ (
            model["acceleration_scale"] * self.factor.T
        )

    def logG(self, step: int, parents: np.ndarray, x: np.ndarray) -> np.ndarray:
        turn = data[step, 0] - np.arctan2(x[:, 2], x[:, 0])
        turn -= 2 * np.pi * np.round(turn / (2 * np.pi))
        gap = data[step, 1] - np.sqrt(x[:, 0] ** 2 + x[:, 2] ** 2)
        return -0.5 * ((turn / model["bearing_scale"]) ** 2 + (gap / model["range_scale"]) ** 2)


def seconds(count: int, threshold: float) -> float:
    flow = (Volatility if "persistence" in model else Tracking)(len(data))
    start = time.perf_counter()
    particles.SMC(fk=flow, N=count, ESSrmin=threshold, resampling="systematic", collect="off").run()
    return time.perf_counter() - start


print(json.dumps([min(seconds(*case) for _ in range(3)) for case in task["cases"]]))
