"""How distributed RML scales with the edges of a tree whose diameter stays at 6."""

import argparse

import jax
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table, timed

NUM_STEPS = 200


def tree_of_depth_three(num_nodes: int) -> np.ndarray:
    """Node 0 is the root. Each other node hangs from the level above, and the last level holds the rest."""
    width = round(num_nodes ** (1 / 3))
    levels = np.split(np.arange(num_nodes), np.cumsum([1, width, width**2]))
    parents = np.concatenate([np.resize(levels[depth], len(levels[depth + 1])) for depth in range(3)])
    return np.stack([np.arange(1, num_nodes), parents], axis=1)


def measure(num_nodes: int) -> list[float]:
    rng = np.random.default_rng(0)
    model = sj.models.ConstantVelocity(acceleration_scale=1.0, initial_scale=10.0, time_step=0.1)
    origins, edges = rng.uniform(-15, 15, (num_nodes, 2)), tree_of_depth_three(num_nodes)
    path = np.asarray(sj.simulate(model, NUM_STEPS, key=jax.random.key(0))[0])[:, None, ::2]
    observations = path - origins + rng.normal(size=(NUM_STEPS, num_nodes, 2))

    def localize() -> jax.Array:
        return sj.networks.self_localize(model, observations, edges, sj.Kalman(), position=(0, 2)).offsets

    timing = timed(localize, repeats=2)
    errors = np.linalg.norm(localize() - (origins[edges[:, 0]] - origins[edges[:, 1]]), axis=1)
    step = 1e6 * timing.best / NUM_STEPS
    return [len(edges), timing.first - timing.best, round(step), step / len(edges), float(errors.mean())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[30, 125, 250, 500, 1000, 2000])
    print_table(
        f"Distributed RML, {NUM_STEPS} steps from zero offsets",
        ["edges", "compile, s", "µs per step", "µs per step and edge", "mean error of an offset"],
        map(measure, parser.parse_args().nodes),
    )


if __name__ == "__main__":
    main()
