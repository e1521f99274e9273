"""The variance of the Rao-Blackwellised filter beside the plain one's, at equal time, on a turning target."""

import argparse
import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table, timed

NUM_STEPS = 50
ACCELERATION_SCALES = (0.01, 0.1, 1.0)
INITIAL_SCALES = (5.0, 20.0)  # of the position; a fifth of it for the velocity


@eqx.filter_jit
def repeat(
    model: sj.Model, positions: jax.Array, method: Any, keys: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def one(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = sj.filter(model, positions, method, key=key)
        return result.log_likelihood, result.mean["motion"][:, ::2]

    return jax.lax.map(one, keys)


def scenario(acceleration_scale: float, initial_scale: float) -> tuple[sj.Model, jax.Array]:
    spread = initial_scale * np.array([1, 0.2, 1, 0.2])
    model = sj.models.JumpMarkovTarget(acceleration_scale, 5.0, 0.9, [0, 10, 0, 0], spread)
    return model, sj.simulate(model, NUM_STEPS, key=jax.random.key(0))[1]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.rao_blackwellisation", description=__doc__)
    parser.add_argument("--num-particles", type=int, default=200, help="of the Rao-Blackwellised filter")
    parser.add_argument("--num-runs", type=int, default=40)
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(1), options.num_runs)

    def seconds(method: Any) -> float:
        return timed(functools.partial(repeat, *scenario(0.1, 5.0), method, keys), repeats=1).best / len(keys)

    marginalised, trial = sj.RaoBlackwellised(options.num_particles), 10 * options.num_particles
    budget = seconds(marginalised)
    plain = sj.ParticleFilter(round(trial * budget / seconds(sj.ParticleFilter(trial))))
    times = [budget, seconds(plain)]
    rows = []
    for scales in itertools.product(ACCELERATION_SCALES, INITIAL_SCALES):
        for method, time in zip((marginalised, plain), times, strict=True):
            log_likelihoods, means = (
                np.asarray(part, float) for part in repeat(*scenario(*scales), method, keys)
            )
            variances = log_likelihoods.var(ddof=1), means.var(axis=0, ddof=1).sum(axis=-1).mean()
            rows.append([*scales, type(method).__name__, method.num_particles, 1000 * time, *variances])
    header = ["acceleration", "initial s.d.", "filter", "particles", "ms", "log-likelihood", "mean position"]
    print_table(f"Jump Markov target, {NUM_STEPS} steps, variance over {len(keys)} runs", header, rows)


if __name__ == "__main__":
    main()
