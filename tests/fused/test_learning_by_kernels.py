"""Fits and posteriors whose filters are fused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import smcjax as sj
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.iterated_filtering._swarm_filter import filter_swarm
from tests.fused.helpers import assert_most_agree, kernel_texts
from tests.reference import Autoregression, exact_gaussian, keys

pytestmark = pytest.mark.slow

KEY, FROZEN = jax.random.key(0), ("q", "r")
Y = np.random.default_rng(0).normal(size=25).cumsum() * 0.6


def exact(a):
    return exact_gaussian(Y, 0, 1, a, 1, 1, 1, filtered=False).log_likelihood


def log_prior(model):
    return -0.5 * model.a**2 - 0.5 * np.log(2 * np.pi)


def exact_posterior():
    """The log evidence, the mean and the deviation."""
    grid = np.linspace(0, 1.4, 141)
    logs = np.array([exact(a) + log_prior(Autoregression(a)) for a in grid])
    weights = np.exp(logs - logsumexp(logs))
    return logsumexp(logs) + np.log(0.01), weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def test_a_pass_of_iterated_filtering_is_that_of_xla(float64):
    model = sj.models.SIR(1.8, 0.5, 0.6, population=2000, num_substeps=2)
    panel = sj.Panel([[6.0, 20, np.nan, 90, 150], [5.0, 1e9, 30]])

    def one_pass(fused):
        problem, _ = Problem.prepare(model, panel, sj.ParticleFilter(45, fused=fused), None, KEY, ())
        swarm = jnp.tile(problem.space.coordinates(model), (45, 1))
        return jax.jit(
            jax.vmap(lambda key: filter_swarm(problem, problem.method, 0.3 * jnp.tri(4), key, swarm))
        )

    assert_most_agree(one_pass(True)(keys(5)), one_pass(False)(keys(5)), 1e-8)


@pytest.mark.exhaustive(but=["None"])
@pytest.mark.parametrize("optimizer", [None, sj.IteratedFiltering(starts=2)])
def test_a_fit_finds_the_exact_maximum(optimizer, monkeypatch, backend):
    texts, method = kernel_texts(monkeypatch, backend), sj.ParticleFilter(500, fused=True)
    result = sj.fit(Autoregression(0.3), Y, method, key=KEY, frozen=FROZEN, optimizer=optimizer)
    assert result.converged
    assert exact(float(result.model.a)) > -minimize_scalar(lambda a: -exact(a), bounds=(0, 1.3)).fun - 0.1
    assert any(("THRESHOLD = (1.0" if optimizer else "READS_CANDIDATES = true") in text for text in texts)


def test_pmmh_gives_the_exact_posterior():
    _, mean, deviation = exact_posterior()
    options = {
        "log_prior": log_prior,
        "frozen": FROZEN,
        "num_draws": 1000,
        "num_warmup": 300,
        "num_chains": 2,
    }
    draws = sj.sample_posterior(
        Autoregression(0.5), Y, sj.ParticleFilter(100, fused=True), key=KEY, **options
    )
    assert_allclose([draws.draws.a.mean(), draws.draws.a.std()], [mean, deviation], atol=0.25 * deviation)


@pytest.mark.exhaustive
def test_smc_squared_gives_the_exact_evidence(monkeypatch, backend):
    log_evidence, mean, deviation = exact_posterior()
    texts = kernel_texts(monkeypatch, backend)
    result = sj.smc_squared(
        Autoregression(0.5),
        Y,
        sj.ParticleFilter(50, fused=True),
        key=KEY,
        log_prior=log_prior,
        sample_prior=lambda key: Autoregression(jax.random.normal(key)),
        frozen=FROZEN,
        num_samples=500,
    )
    assert texts
    assert abs(result.log_evidence - log_evidence) < 0.4
    assert abs(result.mean["a"][-1] - mean) < 0.3 * deviation


def test_a_run_that_stops_early_is_the_run_of_those_rows(float64):
    from smcjax.model._series import Series

    for count in (100, 4200):
        model, method = Autoregression(0.8), sj.ParticleFilter(count, fused=True)
        run = jax.jit(
            lambda stop, own=method, model=model: own._run_in_kernel(
                model, Series(Y), own.init(model), KEY, stop
            )[0]
        )
        found, short = run(7), sj.filter(model, Y[:7], method, key=KEY)
        assert_allclose(found.log_likelihood_increments, np.pad(short.log_likelihood_increments, (0, 18)))
        assert_allclose(found.state.particles, short.state.particles)
        assert (found.state.step, found.log_likelihood) == (7, pytest.approx(short.log_likelihood))
