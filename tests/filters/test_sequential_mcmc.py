import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import smcjax as sj
from smcjax.moves._chain_ess import chain_ess
from tests.reference import (
    Drifting,
    TwoStates,
    assert_mean_close,
    drifting_series,
    exact_drifting,
    exact_gaussian,
    keys,
    slope,
)


class Spinning(sj.Model):
    """A heading that crosses a half turn, and its rate. One number of noise drives both."""

    def initial(self):
        return sj.Product({"heading": sj.WrappedNormal(3.0, 0.2), "rate": sj.Normal(0.1, 0.1)})

    def transition(self, x, u):
        return sj.Product(
            {"heading": sj.WrappedNormal(x["heading"] + x["rate"], 0.0), "rate": sj.Normal(x["rate"], 0.1)}
        )

    def observation(self, x, u):
        return sj.WrappedNormal(x["heading"] + x["rate"], 0.1)


@pytest.mark.slow
def test_the_default_has_the_exact_moments_likelihood_and_score():
    y, u = drifting_series()
    exact = exact_drifting(y, u)

    def run(parameters, key):
        model = Drifting(damping=parameters[0], sensor_scale=parameters[1])
        result = sj.filter(model, y, sj.SequentialMCMC(200), key=key, inputs=u)
        return result.log_likelihood, (result.mean, result.variance)

    run = jax.jit(jax.value_and_grad(run, has_aux=True))
    runs = [run(jnp.array([0.8, 0.9]), key) for key in keys(100)]
    (log_likelihoods, (means, variances)), scores = jax.tree.map(lambda *rows: np.stack(rows), *runs)
    assert_mean_close(np.exp(log_likelihoods - exact.log_likelihood), 1.0)
    assert log_likelihoods.std() < 0.2
    assert_mean_close(means, exact.mean, slack=0.01)
    assert_mean_close(variances, exact.variance, slack=0.02)
    score = slope(lambda at: exact_drifting(y, u, at[0], sensor_scale=at[1]).log_likelihood, [0.8, 0.9])
    assert_mean_close(scores, score, slack=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_few_long_chains_with_an_auxiliary_draw_follow_an_angle_with_singular_noise():
    y = np.array([3.15, 3.4, np.nan, 3.9])
    exact = exact_gaussian(
        y, [3.0, 0.1], np.diag([0.04, 0.01]), [[1, 1], [0, 1]], np.diag([0, 0.01]), [[1.0, 1.0]], 0.01
    )
    method = sj.SequentialMCMC(
        300,
        kernel=sj.kernels.RandomWalk(),
        proposal=sj.proposals.Prior(),
        look_ahead=sj.proposals.mean_look_ahead,
        num_chains=7,
    )
    results = [sj.filter(Spinning(), y - 2 * np.pi, method, key=key) for key in keys(100)]
    assert_mean_close([np.exp(result.log_likelihood - exact.log_likelihood) for result in results], 1.0)
    assert_mean_close([result.mean["rate"] for result in results], exact.mean[:, 1], slack=0.002)
    headings = np.mod([result.mean["heading"] for result in results], 2 * np.pi)
    assert_mean_close(headings, exact.mean[:, 0], slack=0.002)
    assert_mean_close([result.variance["heading"] for result in results], exact.variance[:, 0], slack=5e-4)
    assert np.all(results[0].diagnostics["joint_acceptance"] > 0.1)


@pytest.mark.slow
class TestOnFields:
    """Sixteen sensors and ten steps, with a history, as in the quick experiments: one compilation serves."""

    def run(self, model, y, seed=0, **options):
        return sj.filter(model, y, sj.SequentialMCMC(200), key=jax.random.key(seed), history=True, **options)

    @pytest.mark.exhaustive
    def test_a_gaussian_field_with_gaps_agrees_with_kalman_and_resumes(self):
        model = sj.models.GaussianField.on_grid(
            16, mean=1e-2, variance=3e-8, nugget=1e-10, observation_variance=2e-8
        )
        y = np.array(sj.simulate(model, 20, key=jax.random.key(0))[1])
        y[np.random.default_rng(0).uniform(size=y.shape) < 0.2] = np.nan
        later = self.run(model, y[10:], state=self.run(model, y[:10]).state)
        exact = sj.filter(model, y[10:], sj.Kalman(), state=sj.filter(model, y[:10], sj.Kalman()).state)
        assert np.mean((later.mean - exact.mean) ** 2 / exact.variance) < 0.05
        assert np.mean(later.variance / exact.variance) == pytest.approx(1, abs=0.08)
        assert later.log_likelihood == pytest.approx(exact.log_likelihood, abs=2)
        assert later.diagnostics["ancestor_acceptance"].min() > 0.7

    @pytest.mark.exhaustive
    def test_counts_agree_with_a_large_bootstrap_filter(self):
        model = sj.models.SkewedTField.on_grid(16)
        y = sj.simulate(model, 10, key=jax.random.key(3))[1]
        reference = sj.filter(model, y, sj.ParticleFilter(100_000), key=jax.random.key(1))
        results = [self.run(model, y, seed) for seed in range(10)]
        errors = np.mean([result.mean for result in results], axis=0) - reference.mean
        assert np.mean(errors**2 / reference.variance) < 0.005
        assert np.mean([result.variance / reference.variance for result in results]) == pytest.approx(
            1, abs=0.04
        )
        assert_mean_close([result.log_likelihood for result in results], reference.log_likelihood, slack=0.3)

    def test_an_impossible_count_is_named_and_the_run_goes_on(self):
        model = sj.models.SkewedTField.on_grid(16)
        y = sj.simulate(model, 10, key=jax.random.key(3))[1].at[4, 2].set(-1)
        result = self.run(model, y)
        assert (result.failed_at, result.log_likelihood, result.ess[4]) == (4, -np.inf, 0)
        assert np.isfinite(result.mean).all()
        assert result.variance[4].mean() > 1.5 * result.variance[3].mean()
        assert result.diagnostics["acceptance"][5] > 0.6


def test_chain_ess_sees_autocorrelation_and_chains_that_remember_one_start():
    noise = np.random.default_rng(0).normal(size=(4001, 1, 40))
    estimate = jax.jit(chain_ess, static_argnums=2)
    found = estimate(signal.lfilter([1], [1, -0.8], noise, axis=0), np.zeros(1, int), 1)
    assert found.mean() == pytest.approx(4000 * 0.2 / 1.8, rel=0.1)
    fresh, crawling = noise[:400].reshape(2, 200, 40), noise[:4000].reshape(20, 200, 40).cumsum(axis=0)[-2:]
    assert estimate(fresh, np.zeros(200, int), 20).min() > 199
    assert estimate(crawling, np.zeros(200, int), 20).max() < 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_chains": 11}, "at most num_samples"),
        ({"kernel": sj.kernels.HMC}, "instance such as sj.kernels.HMC"),
        ({"ancestor_move": "never"}, '"joint" or "alone"'),
        ({"coordinates": "polar"}, '"auto" or "state"'),
        ({"look_ahead": sj.proposals.mean_look_ahead}, "Add proposal="),
        ({"gradient": sj.gradients.Naive()}, "Keep the default gradient"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.SequentialMCMC(10, **options)


def test_integer_states_are_refused():
    with pytest.raises(TypeError, match="holds integers"):
        sj.filter(TwoStates(), [1, 0], sj.SequentialMCMC(10), key=jax.random.key(0))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_chains_count_equally_when_they_do_not_divide_the_samples():
    class Squared(sj.Model):
        def initial(self):
            return sj.Normal(0.2, 2)

        def transition(self, x, u):
            return sj.Normal(x, 1)

        def observation(self, x, u):
            return sj.Normal(x**2, 0.5)

    method = sj.SequentialMCMC(30_000, num_chains=20_000)
    means = [sj.filter(Squared(), [4], method, key=jax.random.key(seed)).mean[0] for seed in range(12)]
    assert_mean_close(means, 0.196)
