"""Priors with much of their mass within rounding of an end of the range, against conjugate answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import smcjax as sj
from smcjax.learning._space import ParameterSpace
from smcjax.learning.posterior._bayes import Inference
from smcjax.model._series import Series
from tests.reference import assert_mean_close, keys

SHAPE, RARE = 0.1, 0.01


class Tallies(sj.Model):
    """Each step gives a category, a trial and a count, none of which depends on the state."""

    shares: jax.Array = sj.simplex(default=np.ones(4) / 4)
    chance: jax.Array = sj.interval(0, 1, default=0.5)
    rate: jax.Array = sj.positive(default=1.0)

    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, u):
        return self.initial()

    def observation(self, x, u):
        return Outcome(self)


class Outcome(eqx.Module):
    """The probability of category y, a success and a count of 0."""

    model: Tallies

    def log_prob(self, y):
        return jnp.log(self.model.shares[y.astype(int)]) + jnp.log(self.model.chance) - self.model.rate


Y, METHOD = np.array([0.0, 0, 2, 0, 0, 0]), sj.ParticleFilter(2)


def log_prior(model):
    total = (SHAPE - 1) * (jnp.log(model.shares).sum() + jnp.log(model.chance) + jnp.log1p(-model.chance))
    return total + (RARE - 1) * jnp.log(model.rate) - model.rate


def sample_prior(key):
    """From NumPy's draws, rounded to float32."""
    random, count = np.random.default_rng(0), 200_000
    tables = (
        random.dirichlet([SHAPE] * 4, count),
        random.beta(SHAPE, SHAPE, count),
        random.gamma(RARE, 1, count),
    )
    row = (count * jax.random.uniform(key)).astype(int)
    return Tallies(*(jnp.asarray(table)[row] for table in tables))


def test_the_density_and_the_draws_of_the_coordinates_go_on_beyond_the_last_float():
    inference = Inference(Tallies(), METHOD, ParameterSpace(Tallies()), Series(None), log_prior)
    draw = jax.vmap(lambda key: inference.position_of_draw(sample_prior(key), jax.random.fold_in(key, 9)))
    positions = np.float64(jax.jit(draw)(keys(4000)))
    # Each stick of the simplex is a beta variable, as is the chance.
    a, b = SHAPE, SHAPE * np.array([3, 2, 1, 1])
    logits, log_rate = positions[:, :4], positions[:, 4]
    assert_mean_close(positions, [*special.digamma(a) - special.digamma(b), special.digamma(RARE)])
    assert np.mean(logits[:, 3] > 17) > 0.05
    assert np.mean(log_rate < -88) > 0.3
    exact = np.sum(a * special.log_expit(logits) + b * special.log_expit(-logits), axis=1)
    exact += RARE * log_rate - np.exp(log_rate)
    np.testing.assert_allclose(jax.jit(jax.vmap(inference.log_prior))(positions), exact, atol=0.05)


@pytest.mark.slow
def test_the_evidence_is_that_of_the_whole_prior():
    def log_beta(shapes):
        return special.gammaln(shapes).sum() - special.gammaln(shapes.sum())

    exact = -RARE * np.log(7)
    for counts in (np.array([5, 0, 1, 0]), np.array([6, 0])):
        exact += log_beta(SHAPE + counts) - log_beta(SHAPE + 0 * counts)
    runs = [sj.smc_squared(Tallies(), Y, METHOD, log_prior, sample_prior, key=key) for key in keys(8)]
    assert_mean_close(np.exp([run.log_evidence - exact for run in runs]), 1.0)
    assert np.std([run.log_evidence for run in runs]) < 0.2
    assert_mean_close([run.mean["chance"][-1] for run in runs], (6 + SHAPE) / (6 + 2 * SHAPE))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_pmmh_reaches_the_mass_that_rounds_to_the_edge():
    options = {"frozen": "shares", "num_draws": 4000, "key": jax.random.key(0)}
    draws = sj.sample_posterior(Tallies(), Y, METHOD, log_prior, **options).draws
    assert np.mean(draws.chance > 1 - 1e-5) == pytest.approx(stats.beta.cdf(1e-5, SHAPE, 6 + SHAPE), abs=0.04)
    assert np.mean(draws.rate < 1e-20) == pytest.approx(stats.gamma.cdf(7e-20, RARE), abs=0.04)
    assert draws.rate.min() > 0


class Noise(sj.models.LocalLevel):
    def observation(self, x, u):
        return sj.Normal(0.0 * x, jnp.sqrt(self.observation_variance + self.state_variance))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_importance_sampling_gives_the_evidence_of_a_vague_gamma_prior():
    y, logs = np.array([0.3, -1.2, 0.8, 2.0]), np.linspace(-3000, 5, 300_000)
    found = sj.sample_posterior(
        Noise(1.0, 1.0),
        y,
        sj.Kalman(),
        lambda model: sj.Gamma(RARE, 1).log_prob(model.state_variance),
        frozen="observation_variance",
        sampler=sj.ImportanceSampler(),
        key=jax.random.key(0),
    )
    terms = stats.norm.logpdf(y[:, None], scale=np.sqrt(1 + np.exp(logs))).sum(axis=0)
    exact = special.logsumexp(terms + stats.loggamma.logpdf(logs, RARE)) + np.log(logs[1] - logs[0])
    assert abs(found.log_evidence - exact) < 4 * found.log_evidence_error < 0.2
