"""Seeded property tests: what must change nothing, on random linear Gaussian models."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import exact_gaussian

KEY, NUM_MODELS = jax.random.key(0), 8
METHODS = {
    "kalman": sj.Kalman(),
    "unscented": sj.UnscentedKalman(),
    "ensemble": sj.EnsembleKalman(30),
    # With no resampling, a run is a continuous function of the model.
    "bootstrap": sj.ParticleFilter(30, threshold=0),
    "linearised": sj.ParticleFilter(30, threshold=0, proposal=sj.proposals.Linearised()),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
run = eqx.filter_jit(lambda model, y, method: sj.filter(model, y, method, key=KEY))


def draw(seed, size=3):
    rng = np.random.default_rng(seed)
    q, r, p = ((root := rng.normal(size=(n, n + 2))) @ root.T / 3 for n in (size, 2, size))
    parts = {
        "F": 0.5 * rng.normal(size=(size, size)) / size**0.5,
        "Q": q,
        "H": rng.normal(size=(2, size)),
        "R": r,
    }
    y = 2 * rng.normal(size=(6, 2))
    y[rng.integers(6), rng.integers(2)] = np.nan
    return parts | {"initial_mean": rng.normal(size=size), "initial_covariance": p}, y, rng


def build(parts, **offsets):
    return sj.models.LinearGaussian(*parts.values(), **offsets)


@each_method
def test_a_change_of_units_and_origin_changes_nothing(method):
    for seed in range(NUM_MODELS):
        parts, y, rng = draw(seed)
        a, b = 10.0 ** rng.uniform(-6, 6, 3), 10.0 ** rng.uniform(-6, 6, 2)
        c, d = 30 * a * rng.normal(size=3), 30 * b * rng.normal(size=2)
        F, Q, H, R, m, P = parts.values()
        F, H = a[:, None] * F / a, b[:, None] * H / a
        other = dict(enumerate([F, Q * np.outer(a, a), H, R * np.outer(b, b), a * m + c, P * np.outer(a, a)]))
        plain = run(build(parts, transition_offset=0 * c, observation_offset=0 * d), y, method)
        moved = run(
            build(other, transition_offset=c - F @ c, observation_offset=d - H @ c), b * y + d, method
        )
        assert_allclose((moved.mean - c) / a, plain.mean, atol=5e-3)
        assert_allclose(
            moved.log_likelihood + np.sum(~np.isnan(y) * np.log(b)),
            plain.log_likelihood,
            atol=0.01,
            rtol=1e-4,
        )
        assert moved.health.ok == plain.health.ok


@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman", "unscented"])
@pytest.mark.parametrize("name", ["kalman", "unscented", "bootstrap"])
def test_a_missing_sensor_is_a_dropped_sensor_and_missing_last_rows_are_dropped_rows(name):
    for seed in range(NUM_MODELS):
        parts, y, _ = draw(seed)
        gappy = np.column_stack([np.append(y[:4, 0], [np.nan] * 2), np.full(6, np.nan)])
        fewer = parts | {"H": parts["H"][:1], "R": parts["R"][:1, :1]}
        missing, dropped = (
            run(build(parts), gappy, METHODS[name]),
            run(build(fewer), y[:4, :1], METHODS[name]),
        )
        assert_allclose(missing.mean[:4], dropped.mean, atol=1e-3)
        assert_allclose(missing.log_likelihood, dropped.log_likelihood, atol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["1"])
@pytest.mark.parametrize("size", [1, 3, 6])
def test_the_score_is_the_slope_of_an_exact_likelihood(size):
    score = jax.jit(jax.grad(lambda model, y: sj.log_likelihood(model, y, sj.Kalman())))
    for seed in range(NUM_MODELS):
        parts, y, _ = draw(seed, size)
        direction, _, _ = draw(seed + 100, size)
        gradient = jax.tree.leaves(score(build(parts), y))[:6]
        for at, name in enumerate(parts):
            ahead, behind = (
                exact_gaussian(y, **parts | {name: parts[name] + step * direction[name]}, filtered=False)
                for step in (1e-6, -1e-6)
            )
            exact = (ahead.log_likelihood - behind.log_likelihood) / 2e-6
            assert_allclose(np.sum(gradient[at] * direction[name]), exact, rtol=5e-3, atol=2e-3)
