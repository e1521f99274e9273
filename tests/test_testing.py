"""The public checks pass our parts, and fail parts with the faults that people make."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import smcjax as sj
from smcjax import testing

LAWS = [
    sj.Normal(jnp.array([1e3, -2]), jnp.array([0.1, 3])),
    sj.MultivariateNormal([1, 2, 3], [[1, 0.9, 0], [0.9, 1, 0.1], [0, 0.1, 4]]),
    sj.MultivariateNormal([1, 2], factor=[[1], [2]]),
    sj.StudentT(7, 1, 2),
    sj.Uniform(-1, 4),
    sj.WrappedNormal(3, 0.4),
    sj.Poisson(4.5),
    sj.Poisson(jnp.array([300, 0.2])),
    sj.Binomial(12, 0.3),
    sj.NegativeBinomial(6, 2),
    sj.Categorical([0.2, 0, 0.8]),
    sj.Mixture([0.3, 0.7], [sj.Normal(-2, 0.5), sj.Normal(3, 1)]),
    sj.Product({"x": sj.Normal(0, 1), "n": sj.Poisson(2)}),
    sj.Simulator(jax.random.exponential),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_our_distributions_pass(law):
    testing.check_distribution(law)


class Unnormalised(sj.Normal):
    def _log_probs(self, value):
        return super()._log_probs(value) + 0.2


class TooLikely(sj.Poisson):
    def sample_at(self, key, index):
        return sj.Poisson(1.1 * self.rate).sample_at(key, index)


class WrongMean(sj.Uniform):
    @property
    def mean(self):
        return self.low


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (Unnormalised(0, 1), {}, "observed_log_prob|share of the draws"),
        (Unnormalised(jnp.zeros(2), 1), {}, "in a box"),
        (TooLikely(5), {"moments": False}, "frequency"),
        (WrongMean(0, 1), {}, "mean of the draws"),
    ],
)
def test_a_faulty_distribution_fails(law, options, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_distribution(law, **options)


@pytest.mark.parametrize("name", ["systematic", "stratified", "residual", "multinomial", "OptimalTransport"])
def test_our_resamplers_pass(name):
    resampler = getattr(sj.resampling, name)
    testing.check_resampler(resampler() if isinstance(resampler, type) else resampler)


def test_a_biased_resampler_or_a_stray_index_fails():
    with pytest.raises(AssertionError, match="copies"):
        testing.check_resampler(
            lambda key, weights, count: sj.resampling.systematic(key, weights**0.9, count)
        )
    with pytest.raises(AssertionError, match="out of range"):
        testing.check_resampler(lambda key, weights, count: sj.resampling.systematic(key, weights, count) + 1)


def test_a_resampler_that_gives_all_the_children_one_ancestor_fails():
    with pytest.raises(AssertionError, match="share one ancestor"):
        testing.check_resampler(
            lambda key, weights, count: jnp.repeat(sj.resampling.multinomial(key, weights, 1), count)
        )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method", [sj.UnscentedKalman(), sj.ParticleFilter(500)], ids=["kalman", "particles"]
)
def test_our_methods_pass_with_their_gradients(method):
    testing.check_method(method, gradient=True)


class Overconfident(sj.ParticleFilter):
    def log_potentials(self, target, children):
        return 2 * super().log_potentials(target, children)


class Unweighted(sj.proposals.Proposal):
    def propose(self, target, key, parents, log_weights):
        children, zeros = target.sample_prior(key, parents)
        return sj.proposals.Proposed(children + 0.5, zeros)


class ConstantLost(sj.Kalman):
    def update(self, target, state, key):
        state, estimate = super().update(target, state, key)
        return state, estimate._replace(log_likelihood_increment=estimate.log_likelihood_increment + 0.1)


class Textbook(sj.Method):
    """A Kalman filter for the checks' own model, with one of the slips that people make."""

    slip: str = eqx.field(static=True)

    is_random = False

    def start(self, model, layout):
        return sj.GaussianState(jnp.zeros(2), jnp.eye(2))

    def update(self, target, state, key):
        factor = state.factor.T if self.slip == "transposed" else state.factor
        prior, matrix = target.prior(state.mean), jax.jacfwd(lambda x: target.prior(x).mean)(state.mean)
        noise = {"inflated": 1.15 * prior.covariance, "stopped": jax.lax.stop_gradient(prior.covariance)}
        covariance = (matrix @ factor) @ (matrix @ factor).T
        covariance += prior.covariance if target.is_first else noise.get(self.slip, prior.covariance)
        mean, increment = prior.mean, 0.0
        for entry in range(2):
            law, is_seen = target.observation(mean), ~jnp.isnan(target.y[entry])
            error = jnp.where(is_seen, target.y[entry] - law.mean[entry], 0.0)
            spread = covariance[entry, entry] + law.scale**2
            gain = is_seen * covariance[entry] / spread
            mean, covariance = mean + gain * error, covariance - spread * jnp.outer(gain, gain)
            increment += is_seen * jax.scipy.stats.norm.logpdf(error, 0, jnp.sqrt(spread))
        factor = jnp.linalg.cholesky(covariance)
        state = state.replace(mean=mean, factor=factor.T if self.slip == "transposed" else factor)
        return state, sj.Estimate(increment, mean, jnp.diagonal(covariance))


class NoSmoother(sj.Kalman):
    def smooth(self, model, filtered, key):
        return sj.SmoothResult(filtered.mean, filtered.variance)


@pytest.mark.slow
@pytest.mark.exhaustive(
    but=["method0-filtering", "method1-filtering mean", "method2-likelihood", "method4-factor times"]
)
@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Overconfident(500), "filtering"),
        (sj.ParticleFilter(500, proposal=Unweighted()), "filtering mean"),
        (ConstantLost(), "likelihood"),
        (NoSmoother(), "smoothing mean"),
        (Textbook("transposed"), "factor times"),
        (Textbook("inflated"), "filtering"),
        (Textbook("stopped"), r"score at entry \[2\] is -?0 "),
    ],
)
def test_a_faulty_method_fails(method, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_method(method)
