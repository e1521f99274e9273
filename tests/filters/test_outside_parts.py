"""Parts written from public names alone work in every verb, and their mistakes are named."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import (
    Autoregression,
    Drifting,
    assert_mean_close,
    drifting_series,
    exact_autoregression,
    keys,
    slope,
)

KEY = jax.random.key(0)
Y = np.array([1.0, 2.0, np.nan, 3.0, 1.5, -0.5, 0.4, 1.9])
MODEL, EXACT = Autoregression(0.8), exact_autoregression(Y, 0.8)


class Scalar(sj.Method):
    """The textbook Kalman filter for one number."""

    is_random = False

    def start(self, model, layout):
        return sj.GaussianState(jnp.zeros(()), jnp.zeros((1, 1)))

    def predict(self, target, state):
        prior, gain = target.prior(state.mean), jax.grad(lambda x: target.prior(x).mean)(state.mean)
        return prior.mean, gain**2 * state.variance + prior.covariance[0, 0]

    def predict_observation(self, target, state):
        mean, variance = self.predict(target, state)
        return sj.Normal(mean, jnp.sqrt(variance + target.observation(mean).covariance[0, 0]))

    def update(self, target, state, key):
        (mean, variance), predicted = self.predict(target, state), self.predict_observation(target, state)
        gain = jnp.where(target.is_observed, variance / predicted.scale**2, 0)
        mean, variance = mean + gain * (jnp.nan_to_num(target.y) - mean), (1 - gain) * variance
        state = sj.GaussianState(mean, jnp.sqrt(variance).reshape(1, 1))
        return state, sj.Estimate(predicted.observed_log_prob(target.y), mean, variance)

    def smooth(self, model, filtered, key):
        return sj.Kalman().smooth(model, filtered, key)


class Centring(Scalar):
    """Looks at the whole series, to take out its mean."""

    def run(self, model, series, state, key):
        centred = series.observations - jnp.nanmean(series.observations)
        return super().run(model, dataclasses.replace(series, observations=centred), state, key)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_outside_filter_serves_every_verb():
    assert_allclose(sj.log_likelihood(MODEL, Y, Scalar()), EXACT.log_likelihood, rtol=1e-5)
    assert_allclose(sj.smooth(MODEL, Y, Scalar()).mean, EXACT.smoothed_mean[:, 0], rtol=1e-4)
    ours, theirs = (sj.diagnostics.residuals(MODEL, Y, method) for method in (sj.Kalman(), Scalar()))
    assert_allclose(theirs, ours, atol=1e-5)
    options = {"optimizer": sj.EM(), "max_iterations": 3, "standard_errors": False, "frozen": "a"}
    with pytest.warns(sj.ConvergenceWarning):
        ours, theirs = (
            sj.fit(MODEL, [Y, Y[:3]], method, **options).model for method in (sj.Kalman(), Scalar())
        )
    assert_allclose([theirs.q, theirs.r], [ours.q, ours.r], rtol=1e-3)
    with pytest.raises(TypeError, match="smooth takes no lag"):
        sj.smooth(MODEL, Y, Scalar(), lag=2)


@pytest.mark.slow
def test_a_method_that_sees_the_whole_series_gets_one_of_a_panel_at_a_time():
    parts = [Y, Y[:4] + 5]
    expected = [exact_autoregression(y - np.nanmean(y), 0.8).log_likelihood for y in parts]
    assert_allclose([one.log_likelihood for one in sj.filter(MODEL, parts, Centring())], expected, rtol=1e-5)
    with pytest.warns(sj.ConvergenceWarning):
        fitted = sj.fit(MODEL, parts, Centring(), max_iterations=1, standard_errors=False)
    assert_allclose(fitted.log_likelihood, sum(expected), rtol=1e-5)
    centred = sj.diagnostics.residuals(MODEL, Y - np.nanmean(Y), sj.Kalman())
    assert_allclose(sj.diagnostics.residuals(MODEL, Y - np.nanmean(Y), Centring()), centred, atol=1e-5)


@pytest.mark.parametrize(("name", "hook"), [("step", "update"), ("init", "start")])
def test_overriding_what_the_verbs_never_call_is_refused(name, hook):
    with pytest.raises(TypeError, match=f"Override `{hook}`"):
        type("Mine", (sj.Kalman,), {name: lambda self: None})


class Soft(sj.resampling.Resampler):
    def resample(self, target, key, particles, log_weights):
        count, weights = len(log_weights), jax.nn.softmax(log_weights)
        chances = 0.3 * weights + 0.7 / count
        ancestors = sj.resampling.systematic(key, chances)
        return sj.resampling.Resampled(ancestors, jnp.log(weights / chances / count)[ancestors])


@pytest.mark.slow
@pytest.mark.parametrize("look_ahead", [None, sj.proposals.mean_look_ahead])
def test_a_resampler_with_weights_keeps_the_likelihood_unbiased_and_the_score_consistent(look_ahead):
    method = sj.ParticleFilter(400, resampler=Soft(), threshold=1, look_ahead=look_ahead)
    run = jax.value_and_grad(lambda a, key: sj.log_likelihood(Autoregression(a), Y, method, key=key))
    values, scores = jax.jit(jax.vmap(run, (None, 0)))(0.8, keys(400))
    assert_mean_close(np.exp(values - EXACT.log_likelihood), 1)
    assert_mean_close(
        scores, slope(lambda at: exact_autoregression(Y, *at).log_likelihood, [0.8])[0], slack=0.05
    )


class AtTheReading(sj.proposals.Proposal):
    def distribution(self, target, parent):
        return sj.Normal(target.y, 1.1)


def test_a_proposal_serves_the_first_step():
    model = sj.models.LocalLevel(1, 1, initial_variance=1e10)
    result = sj.filter(model, [3.0], sj.ParticleFilter(1000, proposal=AtTheReading()), key=KEY)
    assert result.ess[0] > 900
    assert_allclose(result.log_likelihood, -0.5 * np.log(2 * np.pi * 1e10), atol=0.03)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["linearised"])
@pytest.mark.parametrize(
    "proposal",
    [
        sj.proposals.Linearised(),
        sj.proposals.Laplace(),
        sj.proposals.Laplace(sampled=[0], prior_fraction=0.3),
    ],
    ids=["linearised", "laplace", "split"],
)
def test_a_proposal_weighs_a_given_child_as_it_weighs_its_own(proposal):
    class Compared(sj.ParticleFilter):
        def propagate(self, target, parents, tuning, key):
            children = super().propagate(target, parents, tuning, key)
            again = jax.vmap(lambda *pair: proposal.log_ratio(target, *pair))(
                parents.particles, children.particles
            )
            return children._replace(diagnostics={"gap": children.log_weights - parents.log_weights - again})

    y, u = drifting_series()
    result = sj.filter(Drifting(), y, Compared(20, proposal=proposal), key=KEY, inputs=u)
    assert_allclose(result.diagnostics["gap"], 0, atol=2e-3)


@pytest.mark.slow
def test_iterated_filtering_takes_a_proposal_where_the_bootstrap_is_lost():
    truth = Autoregression(0.8, 1, 1e-6)
    y = np.asarray(sj.simulate(truth, 40, key=KEY)[1])
    method, start = sj.ParticleFilter(100, proposal=sj.proposals.Linearised()), Autoregression(0.4, 3, 1e-6)
    result = sj.fit(start, y, method, key=KEY, frozen="r", optimizer=sj.IteratedFiltering())
    best = sj.fit(start, y, sj.Kalman(), frozen="r").log_likelihood
    assert sj.log_likelihood(result.model, y, sj.Kalman()) > best - 0.3
    assert_allclose(result.log_likelihood, best, atol=0.5)


class WrongShape(Scalar):
    def update(self, target, state, key):
        state, estimate = super().update(target, state, key)
        return state, estimate._replace(mean=estimate.mean[None])


class OneRatio(sj.proposals.Proposal):
    def propose(self, target, key, parents, log_weights):
        return sj.proposals.Proposed(parents, jnp.zeros(()))


class Flattening(sj.kernels.Kernel):
    def transition(self, key, density, chain, step_size, preconditioner):
        return chain._replace(position=chain.position[0]), sj.kernels.TransitionInfo(1.0, False)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (WrongShape(), r"WrongShape.update must return a mean of shape \(\), but the shape is \(1,\)"),
        (sj.ParticleFilter(9, resampler=lambda key, weights, count: weights), "indices of type int32"),
        (sj.ParticleFilter(9, resampler=lambda key, weights, count: jnp.arange(3)), r"of shape \(9,\)"),
        (sj.ParticleFilter(9, resampler=lambda *_: jnp.arange(9) + 1, threshold=1), "resampler"),
        (sj.ParticleFilter(9, proposal=OneRatio()), "OneRatio.propose must return log_ratios"),
        (sj.ParticleFilter(9, move=Flattening()), "Flattening.transition must return a chain"),
    ],
)
def test_what_a_part_returns_is_checked(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.filter(MODEL, Y, method, key=KEY)


def test_a_distribution_says_what_it_lacks():
    class Mine(sj.Distribution):
        loc: jax.Array

        def sample(self, key):
            return self.loc + jax.random.normal(key)

        def log_prob(self, value):
            return jax.scipy.stats.norm.logpdf(value, self.loc)

    class Read(Autoregression):
        def observation(self, x, u):
            return Mine(x)

    assert_allclose(
        sj.log_likelihood(Read(0.8), Y, sj.ParticleFilter(5000), key=KEY), EXACT.log_likelihood, atol=0.2
    )
    with pytest.raises(TypeError, match="needs `mean`, and Mine has none"):
        sj.filter(Read(), Y, sj.Kalman())
