"""From zero offsets, on bearings, the particle forms must end about as close as the linearised filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj

EDGES = np.array([(1, 0), (2, 0), (3, 1), (4, 1), (5, 2), (6, 2)])
NUM_STEPS = 2000
# The mean and s.d. of a target's start, the acceleration's s.d., the bearings' s.d. and a target's steps.
SCENES = {
    "crossing": ([-10.0, 0.4, 1.0, 0.0], [2.0, 0.08, 3.0, 0.2], 0.015, 0.2, 50),
    "sharp, and far from the origin": ([15.0, 0.6, 24.0, 0.0], [3.0, 0.1, 5.0, 0.1], 0.03, 0.03, 30),
    "no mean speed": ([2.0, 0.0, -1.0, 0.0], [6.0, 0.3, 6.0, 0.3], 0.05, 0.1, 25),
}


class GaussianStart(sj.models.ConstantVelocity):
    def observation(self, x, u):
        return sj.WrappedNormal(jnp.arctan2(x[2], x[0]), self.observation_scale)


class UniformStart(GaussianStart):
    def initial(self):
        reach = 3**0.5 * self.initial_scale
        return sj.Uniform(self.initial_mean - reach, self.initial_mean + reach)


def simulate(kind, scene, seed):
    """The model, its readings, where the targets start, and the true offsets."""
    mean, scale, acceleration, noise, length = scene
    rng, count = np.random.default_rng(seed), -(-NUM_STEPS // length)
    draws = rng.normal(size=(count, 4)) if kind is GaussianStart else rng.uniform(-1, 1, (count, 4)) * 3**0.5
    starts = mean + scale * draws
    place, velocity, places = starts[:, ::2], starts[:, 1::2], []
    for push in acceleration * rng.normal(size=(length, count, 2)):
        places.append(place)
        place, velocity = place + velocity + push / 2, velocity + push
    paths = np.stack(places, axis=1).reshape(-1, 1, 2)[:NUM_STEPS]
    origins = paths.mean(axis=0) + rng.uniform(-10, 10, (7, 2))
    bearings = np.angle((paths - origins) @ [1, 1j]) + noise * rng.normal(size=(NUM_STEPS, 7))
    model = kind(acceleration, noise, initial_mean=mean, initial_scale=scale)
    return model, bearings, np.arange(NUM_STEPS) % length == 0, origins[EDGES[:, 0]] - origins[EDGES[:, 1]]


def error(method, trial, seed=0):
    model, bearings, new_target, truth = trial
    result = sj.networks.self_localize(
        model, bearings, EDGES, method, position=(0, 2), new_target=new_target, key=jax.random.key(seed)
    )
    return np.linalg.norm(result.offsets - truth) / np.linalg.norm(truth)


CENTRALISED = sj.networks.Centralized(sj.ParticleFilter(300))
MESSAGES = sj.networks.BeliefPropagation(sj.ParticleFilter(300), num_kernels=48)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["centralised, uniform"])
@pytest.mark.parametrize(
    ("method", "kind", "seeds"),
    [
        pytest.param(CENTRALISED, UniformStart, (0, 2), id="centralised, uniform"),
        pytest.param(CENTRALISED, GaussianStart, range(4), id="centralised, Gaussian"),
        pytest.param(MESSAGES, UniformStart, (0, 2), id="messages, uniform"),
        pytest.param(MESSAGES, GaussianStart, (0, 2), id="messages, Gaussian"),
    ],
)
def test_every_run_ends_within_twice_the_linearised_error(method, kind, seeds):
    for name, scene in SCENES.items():
        # The error is mostly in the scale, which one run may hit by luck. So the yardstick is an RMS.
        trials = [simulate(kind, scene, seed) for seed in range(6)]
        linearised = np.sqrt(np.mean([error(sj.Kalman(), trial) ** 2 for trial in trials]))
        errors = [error(method, trials[seed // 2], seed) for seed in seeds]
        assert max(errors) < min(2 * linearised, 0.25), (name, errors, linearised)
