"""Fits and posteriors by the whole-path methods, against quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import smcjax as sj
from smcjax.diagnostics._pareto import pareto_k
from smcjax.learning.posterior._autoregressive import Autoregressive

KEY = jax.random.key(0)
GRID, WIDTH = np.linspace(-16, 16, 641, retstep=True)


class Coins(sj.Model):
    """Single tosses say so little that the Laplace approximation is far off."""

    scale: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(0.8 * x, self.scale)

    def observation(self, x, u):
        return sj.Binomial(1, logits=x)


TOSSES = np.array(
    [int(toss) for toss in "1101011110100010010000011011111011100100000100011101101111010001000011"]
)


def exact_coins(scale, tosses=TOSSES):
    """The log-likelihood, and the mean of the last state."""
    kernel, masses = (
        WIDTH * stats.norm.pdf(GRID[None], 0.8 * GRID[:, None], scale),
        WIDTH * stats.norm.pdf(GRID),
    )
    for toss in tosses:
        last = masses * special.expit((2 * toss - 1) * GRID)
        masses = last @ kernel
    return np.log(last.sum()), last @ GRID / last.sum()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_twisted_filter_polishes_a_laplace_fit_to_the_exact_maximum():
    tosses = np.tile(TOSSES, 6)

    def exact(scale):
        return exact_coins(scale, tosses)[0]

    best = -optimize.minimize_scalar(lambda scale: -exact(scale), bounds=(0.1, 3)).fun
    rough = sj.fit(Coins(0.2), tosses, sj.PathLaplace())
    polished = sj.fit(Coins(0.2), tosses, sj.TwistedParticleFilter(400), key=KEY)
    assert rough.converged
    assert polished.converged
    assert exact(rough.model.scale) < best - 0.05
    assert exact(polished.model.scale) > best - 0.02
    error = sj.log_likelihood(polished.model, tosses, sj.PathLaplace()) - exact(polished.model.scale)
    assert polished.health.laplace_error == pytest.approx(
        float(error), abs=4 * float(polished.log_likelihood_error)
    )


@pytest.mark.slow
def test_the_posterior_its_evidence_and_its_paths_are_exact_and_it_continues():
    scales = np.arange(0.05, 5, 0.1)
    totals, lasts = np.array([exact_coins(scale) for scale in scales]).T
    weights = np.exp(totals) * stats.halfnorm.pdf(scales) * 0.1

    def run(**options):
        method, sampler = sj.TwistedParticleFilter(16), sj.ImportanceSampler(paths=True)
        return sj.sample_posterior(Coins(1), TOSSES, method, log_prior, key=KEY, sampler=sampler, **options)

    def log_prior(model):
        return np.log(2) + norm.logpdf(model.scale)

    posterior = run(num_draws=2000)
    row = posterior.summary()["scale"]
    assert posterior.converged
    assert row["mean"] == pytest.approx(weights @ scales / weights.sum(), abs=4 * row["standard_error"])
    assert posterior.log_evidence == pytest.approx(
        np.log(weights.sum()), abs=4 * float(posterior.log_evidence_error)
    )
    assert posterior.paths[:, :, -1].mean() == pytest.approx(weights @ lasts / weights.sum(), abs=0.12)
    more = run(num_draws=2000, state=posterior.state)
    assert not np.isin(more.parameters["scale"], posterior.parameters["scale"]).mean() > 0.01
    assert more.summary()["scale"]["mean"] == pytest.approx(row["mean"], abs=6 * row["standard_error"])


class Groups(sj.Model):
    """Effects with a common spread, which the data say little of: a funnel in 20 dimensions."""

    effects: jax.Array = sj.real()
    spread: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(0, 1)

    def observation(self, x, u):
        return sj.Normal(x + self.effects[u], 2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_funnel_of_twenty_parameters():
    y = 2.4 * np.random.default_rng(0).normal(size=19)
    logs, width = np.linspace(-7, 4, 500, retstep=True)
    weights = (
        width
        * stats.norm.pdf(logs, -0.5)
        * stats.norm.pdf(y, 0, np.sqrt(5 + np.exp(2 * logs))[:, None]).prod(axis=1)
    )

    def log_prior(model):
        log_spread = jnp.log(model.spread)
        return norm.logpdf(model.effects, 0, model.spread).sum() + norm.logpdf(log_spread, -0.5) - log_spread

    posterior = sj.sample_posterior(
        Groups(np.zeros(19), 1),
        y,
        sj.TwistedParticleFilter(2),
        log_prior,
        key=KEY,
        inputs=np.arange(19),
        num_draws=5000,
    )
    found = np.log(posterior.parameters["spread"])
    assert posterior.converged
    assert sj.diagnostics.effective_sample_size(found) > 2000
    quantiles = np.interp([0.02, 0.5, 0.98], weights.cumsum() / weights.sum(), logs + width / 2)
    assert_allclose(np.quantile(found, [0.02, 0.5, 0.98]), quantiles, atol=0.15)
    assert posterior.log_evidence == pytest.approx(
        np.log(weights.sum()), abs=4 * float(posterior.log_evidence_error)
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_weights_that_cannot_be_trusted_are_told():
    class Unread(Coins):
        unread: jax.Array = sj.real(default=0)

    def heavy(model):
        return norm.logpdf(model.scale) - 0.51 * jnp.log1p(model.unread**2)

    with pytest.warns(sj.SamplerWarning, match="Pareto k"):
        assert not sj.sample_posterior(Unread(1), TOSSES, sj.PathLaplace(), heavy, key=KEY).converged


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_shape_is_found(shape):
    assert pareto_k(-shape * np.log(np.random.default_rng(0).random(100_000))) == pytest.approx(
        shape, abs=0.15
    )


def test_a_fitted_proposal_draws_from_its_own_density():
    rng = np.random.default_rng(0)
    scale = rng.gamma(3, size=5000)
    points = np.column_stack(
        [np.sqrt(scale) * rng.normal(size=5000), 100 + scale, scale**2 + rng.normal(size=5000)]
    )
    fitted = Autoregressive.around(np.zeros(3), np.eye(3)).refitted(points, np.full(5000, 1 / 5000))
    draws, narrow = fitted.sample(rng, 200_000), stats.multivariate_normal([0, 103, 10], [0.3, 0.01, 0.3])
    ratios = np.exp(narrow.logpdf(draws) - fitted.log_density(draws))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / len(ratios) ** 0.5)
    assert ratios.std() / len(ratios) ** 0.5 < 0.05
