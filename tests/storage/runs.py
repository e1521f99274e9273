"""Short runs of every verb whose state can be saved. Each takes a state to continue from, or None."""

import jax
import numpy as np

import smcjax as sj
from tests.reference import Autoregression, Drifting, drifting_series

KEY = jax.random.key(0)
MODEL, Y = Autoregression(0.8), np.array([1.0, 2.0, 1.5, 0.2, -0.4, 0.9])
READINGS = np.random.default_rng(0).normal(size=(6, 3, 2)) - np.array([[0, 0], [8, 1], [9, -6]])


def log_prior(model):
    return -model.q - model.r


def mixture(state):
    y, u = drifting_series()
    return sj.filter(Drifting(), y, sj.RaoBlackwellised(20, linear=[0]), key=KEY, inputs=u, state=state)


def moved(state):
    return sj.filter(MODEL, Y, sj.ParticleFilter(20, move=sj.kernels.MALA()), key=KEY, state=state)


def online(state):
    return sj.fit_online(MODEL, Y, sj.ParticleFilter(20), key=KEY, state=state)


def gibbs(state):
    options = {"frozen": "a", "num_draws": 4, "num_warmup": 4, "sampler": sj.ParticleGibbs()}
    return sj.sample_posterior(MODEL, Y, sj.ParticleFilter(5), log_prior, key=KEY, state=state, **options)


def network(state):
    model = sj.models.ConstantVelocity(1.0, initial_scale=10.0)
    return sj.networks.self_localize(
        model, READINGS, [(1, 0), (2, 1)], sj.Kalman(), position=(0, 2), state=state
    )


def population(state):
    def sample_prior(key):
        return Autoregression(0.8, *jax.random.exponential(key, (2,)))

    options = {"frozen": "a", "num_samples": 20}
    return sj.smc_squared(MODEL, Y, sj.Kalman(), log_prior, sample_prior, key=KEY, state=state, **options)


def fitted(state):
    return sj.fit(MODEL, Y, sj.Kalman(), frozen=("a", "r"))


def smoothed(state):
    return sj.smooth(MODEL, Y, sj.ParticleFilter(5), key=KEY)


RUNS = {run.__name__: run for run in (mixture, moved, online, gibbs, network, population, fitted, smoothed)}
