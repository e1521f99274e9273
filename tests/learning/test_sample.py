import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.learning.posterior import _sample
from tests.learning.quadrature import SETTINGS, Driven, U, Y, exact, log_prior
from tests.reference import Autoregression, assert_mean_close

KEY, RESTART = jax.random.key(0), 6


def sample(method, *, unit=1.0, q=0.7, **options):
    start = Driven(-1 / unit, 20.0, q, unit)
    options = {"key": KEY, "num_chains": 24, "num_draws": 1500, "num_warmup": 400} | options
    options = SETTINGS | {"inputs": np.split(U, [RESTART])} | options
    return sj.sample_posterior(start, np.split(Y, [RESTART]), method, log_prior, **options)


def assert_exact(posterior, unit=1.0):
    a, r = np.asarray(posterior.draws.slope) * unit, np.asarray(posterior.draws.r)
    chain_means = np.stack([a, r, a**2, r**2], axis=-1).mean(axis=1)
    assert_mean_close(chain_means, exact(RESTART).moments[-1])
    assert np.all(chain_means.std(axis=0) < 0.2 * exact(RESTART).moments[-1])


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_kalman_matches_quadrature_in_any_units(unit):
    posterior = sample(sj.Kalman(), unit=unit)
    assert_exact(posterior, unit)
    assert posterior.summary()["slope"]["ess"] > 5000
    assert posterior.draws.q == np.float32(0.7)
    assert posterior.suggested_num_particles is None


def test_chunks_change_nothing_and_resuming_keeps_the_tuning(monkeypatch):
    whole, reports = sample(sj.Kalman()), []
    monkeypatch.setattr(_sample, "_CHUNK_SECONDS", 0.01)
    chunked = sample(sj.Kalman(), progress=lambda *report: reports.append(report))
    np.testing.assert_array_equal(chunked.draws.r, whole.draws.r)
    assert (reports[0], reports[-1]) == ((1, 1901), (1901, 1901))

    later = sample(sj.Kalman(), state=whole.state)
    longer = sample(sj.Kalman(), state=later.state)
    assert (later.state.iteration, longer.state.iteration) == (3401, 4901)
    np.testing.assert_array_equal(longer.state.tuning.shape.factor, whole.state.tuning.shape.factor)
    assert_exact(later)


@pytest.mark.slow
def test_a_noisy_filter_still_matches_quadrature_and_measures_its_noise():
    posterior = sample(sj.ParticleFilter(12))
    assert_exact(posterior)
    assert 0.3 < posterior.log_likelihood_variance < 4
    assert posterior.suggested_num_particles == np.ceil(12 * posterior.log_likelihood_variance)


@pytest.mark.slow
def test_too_few_particles_bring_advice():
    with pytest.warns(RuntimeWarning) as caught:
        sample(sj.ParticleFilter(12), q=1e4)
    assert "so chains stick at lucky estimates. Use about" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_langevin_steps_alone_match_quadrature():
    assert_exact(sample(sj.ParticleFilter(20), sampler=sj.MarginalLangevin(independent=False)))


@pytest.mark.slow
def test_particle_gibbs_matches_quadrature_for_parameters_and_paths():
    posterior = sample(sj.ParticleFilter(3), sampler=sj.ParticleGibbs(num_sweeps=2))
    assert_exact(posterior)
    assert_mean_close(np.asarray(posterior.paths).mean(axis=1), exact(RESTART).path)

    exported = posterior.to_arviz()
    assert exported.posterior["state"].dims == ("chain", "draw", "time")
    np.testing.assert_array_equal(exported.posterior["r"], posterior.draws.r)
    assert posterior.model(3, 7).r == posterior.draws.r[3, 7]


def exponential(model):
    return jnp.where(model.r < 50, -model.r, -jnp.inf)


def sample_variance(model, y=(1, 2, 3), prior=exponential, **options):
    options = {"key": KEY, "frozen": ("a", "q"), "num_chains": 24} | options
    return sj.sample_posterior(model, y, sj.Kalman(), prior, **options)


@pytest.mark.slow
def test_a_constrained_parameter_from_a_poor_start():
    draws = np.asarray(sample_variance(Autoregression(r=0.01)).draws.r)
    assert draws.min() > 0
    assert_mean_close(draws.mean(axis=1), 0.631, slack=5e-4)


def test_an_impossible_start_and_unconverged_chains_are_reported(monkeypatch):
    with pytest.raises(ValueError, match="log_prior is -inf at the starting model"):
        sample_variance(Autoregression(r=60))
    with pytest.warns(RuntimeWarning, match="not converged: R-hat of r"):
        posterior = sample_variance(Autoregression(r=0.01), y=[0, 0, 0], num_warmup=0)
    with pytest.raises(ValueError, match="belongs to another run"):
        sample(sj.Kalman(), state=posterior.state)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        posterior.to_arviz()


def test_it_traces_under_vmap():
    def run(y):
        return sample_variance(Autoregression(), y).draws.r

    assert jax.eval_shape(jax.vmap(run), jnp.ones((5, 3))).shape == (5, 24, 1000)


def test_bad_arguments_name_the_fix():
    with pytest.raises(TypeError, match="log_prior must be a function"):
        sample_variance(Autoregression(), prior=0.0)
    with pytest.raises(ValueError, match="Return the sum"):
        sample_variance(Autoregression(), prior=lambda model: jnp.ones(2))
    with pytest.raises(TypeError, match="sampler must be"):
        sample_variance(Autoregression(), sampler="gibbs")
    with pytest.raises(TypeError, match=r"needs a plain sj\.ParticleFilter"):
        sample_variance(Autoregression(), sampler=sj.ParticleGibbs())
    epidemic = sj.models.SIR(1, 0.5, 0.5, population=100)
    with pytest.raises(ValueError, match=r"density of a path.*MarginalMetropolis"):
        sj.sample_posterior(
            epidemic, [1, 2], sj.ParticleFilter(5), lambda _: 0.0, key=KEY, sampler=sj.ParticleGibbs()
        )


ON_FOUR_DEVICES = """
import jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
from tests.learning import test_sample as test

posterior = test.sample(test.sj.Kalman(), mesh=jax.make_mesh((4,), ("chains",)), num_draws=500)
test.assert_exact(posterior)
assert len(posterior.state.points.position.sharding.device_set) == 4
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_chains_on_four_devices_match_quadrature():
    subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES], cwd=Path(__file__).parents[2], check=True)
