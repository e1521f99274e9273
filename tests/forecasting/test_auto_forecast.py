"""Automatic forecasts, against statsmodels, the library's own filters and the truth of simulated series."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.datasets import sunspots
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcjax as sj
from smcjax.forecasting import _block_filter
from smcjax.forecasting._predictive import normal_law

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::smcjax.SmcjaxWarning")


def quarterly(seed, length, size=1.0):
    """A drifting level, a season and noise, far from zero."""
    rng = np.random.default_rng(seed)
    season = np.resize(3 * rng.normal(size=4), length)
    return size * (500 + np.cumsum(rng.normal(0.3, 0.7, length)) + season + rng.normal(size=length))


def exact_filter(model, y, design):
    """statsmodels' filter, on the matrices that the model's own laws give."""
    flatten = ravel_pytree
    zero, unflatten = flatten(jax.tree.map(lambda part: np.zeros(part.shape), model.initial().layout))
    step = model.transition(unflatten(zero), design[0])
    peer = UnobservedComponents(y, "llevel").ssm.__class__(1, len(zero))
    peer.bind(y.copy())
    peer["transition"] = jax.jacfwd(lambda x: flatten(model.transition(unflatten(x), design[0]).mean)[0])(
        zero
    )
    peer["selection"], peer["state_cov"] = np.eye(len(zero)), step.factor @ step.factor.T
    loading = jax.vmap(jax.grad(lambda x, u: model.observation(unflatten(x), u).mean), (None, 0))(
        zero, design
    )
    peer["design"], peer["obs_cov"] = np.array(loading).T[None], [[model.observation_variance]]
    wide = model.__class__(**vars(model) | {"diffuse": False, "initial_variance": 1e9}).initial()
    peer.initialize_known(np.array(flatten(wide.mean)[0]), np.array(wide.factor @ wide.factor.T))
    return peer.filter()


def test_the_search_filters_the_models_that_it_returns(float64):
    """With gaps, a regressor that starts late, and a cycle and an autoregression."""
    rng, steps = np.random.default_rng(0), np.arange(75)
    design = np.column_stack([100 + rng.normal(size=75), steps > 40])
    y = (quarterly(0, 75) + design @ [2.0, -20.0] + 4 * np.sin(steps * 0.55))[:70]
    y[[0, 1, 17, 18, 69]] = np.nan
    forecast = sj.auto_forecast(y, 5, 4, inputs=design, transform="none")
    seasonal = [one for one in forecast.candidates if one.model.periods]
    fullest = max(seasonal, key=lambda one: len(one.parameters))
    assert {"ar_variance", "cycle_period"} <= fullest.parameters.keys()
    for one in [fullest, *{one.trend: one for one in seasonal if one.trend in ("drift", "damped")}.values()]:
        exact = exact_filter(one.model, np.append(y, np.full(5, np.nan)), design)
        centre, scale = normal_law(one._trial)
        assert_allclose(centre[45:], exact.forecasts[0, 45:], atol=1e-3)
        assert_allclose(scale[45:] ** 2, exact.forecasts_error_cov[0, 0, 45:], rtol=1e-3)
        assert_allclose(one.residuals[45:69], exact.standardized_forecasts_error[0, 45:69], atol=1e-3)
    assert one.log_likelihood == pytest.approx(
        float(sj.log_likelihood(one.model, y, inputs=design[:70])), abs=0.01
    )


def test_the_estimate_is_the_posterior_mode():
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(size=300)) + 2 * rng.normal(size=300)
    level = next(
        one for one in sj.auto_forecast(y, 1).candidates if (one.trend, len(one.parameters)) == ("level", 2)
    )
    peer, rows = UnobservedComponents(y, "llevel", use_exact_diffuse=True), pd.DataFrame(level.parameters).T

    def log_posterior(variances):
        prior = stats.hypsecant.logpdf(np.log(variances / rows["start"]) / 2).sum()
        return peer.loglikeobs(variances)[2:].sum() + prior

    best = optimize.minimize(lambda logs: -log_posterior(np.exp(logs)), [0.0, 0.0])
    assert log_posterior(rows["estimate"].to_numpy()) > -best.fun - 0.05
    assert_allclose(rows["standard_error"], peer.smooth(rows["estimate"]).bse, rtol=0.1)


@pytest.mark.parametrize(
    ("y", "mean", "variance"), [(0, -1, 1), (0, 2, 0.5), (3, 0, 1), (60, 1, 0.3), (9, 2, 1e-4)]
)
def test_a_count_is_weighed_in_as_by_integration(float64, y, mean, variance):
    def density(signal, power):
        law = stats.nbinom(5, 5 / (5 + np.exp(signal)))
        return (signal - mean) ** power * law.pmf(y) * stats.norm.pdf(signal, mean, variance**0.5)

    grid = mean + variance**0.5 * np.linspace(-12, 12, 4001)
    total, first, second = (integrate.trapezoid(density(grid, power), grid) for power in range(3))
    log_density, slope, curvature = _block_filter._observe_count(*np.array([[y], [mean], [variance], [0.2]]))
    assert log_density == pytest.approx(np.log(total), abs=1e-3)
    assert variance * slope == pytest.approx(first / total, abs=2e-3)
    assert variance - variance**2 * curvature == pytest.approx(
        second / total - (first / total) ** 2, rel=5e-3
    )


def test_a_batch_is_its_series_alone_and_new_lengths_compile_nothing():
    series = {f"shop {at}": quarterly(at, 20 + 31 * at, size) for at, size in enumerate([1e-6, 1, 1e9])}
    batch = sj.auto_forecast(series, 6, 4)
    with jax.no_tracing():
        alone = [sj.auto_forecast(y, 6, 4) for y in series.values()]
        sj.auto_forecast(quarterly(9, 333), 11, 4).interval()
    assert_allclose(batch.mean, [one.mean for one in alone], rtol=1e-6)
    assert_allclose(batch.interval(0.8), np.swapaxes([one.interval(0.8) for one in alone], 0, 1), rtol=1e-6)
    chex.assert_trees_all_close(batch["shop 1"].model, batch.model[1], alone[1].model, rtol=1e-3)
    assert list(batch.to_frame().index[-1]) == ["shop 2", 6]
    assert "shop 2" in str(batch.summary())
    assert_allclose(sj.auto_forecast(1e9 * series["shop 1"], 6, 4).mean, 1e9 * alone[1].mean, rtol=1e-4)


def test_the_intervals_cover_and_the_mean_is_nearly_the_best():
    truth = np.array([quarterly(seed, 64) for seed in range(100)])
    forecast = sj.auto_forecast(list(truth[:, :60]), 4, 4)
    lower, upper = forecast.interval(0.9)
    # The four steps of a series miss together, so the standard error is about 0.02.
    assert 0.86 < np.mean((lower < truth[:, 60:]) & (truth[:, 60:] < upper)) < 0.96
    known = UnobservedComponents(truth[0, :60], "lldtrend", seasonal=4, stochastic_seasonal=False)
    best = np.array([known.clone(y[:60]).filter([1, 0.49]).forecast(4) for y in truth])
    assert np.mean((forecast.mean - truth[:, 60:]) ** 2) < 1.15 * np.mean((best - truth[:, 60:]) ** 2)


def test_counts_cover_in_whole_numbers_though_a_quarter_is_always_zero():
    rates = np.resize([6.0, 0.0, 2.0, 9.0], 44)
    truth = np.random.default_rng(0).poisson(rates, (25, 44))
    forecast = sj.auto_forecast(list(truth[:, :40]), 4, 4)
    lower, upper = forecast.interval(0.9)
    assert np.all(lower % 1 == 0)
    assert np.mean((lower <= truth[:, 40:]) & (truth[:, 40:] <= upper)) > 0.88
    assert_allclose(forecast.mean.mean(axis=0), rates[:4], rtol=0.1, atol=0.25)
    assert upper[:, 1].max() <= 2
    assert 0.8 < np.std([one.candidates[0].residuals for one in forecast]) < 1.1


@pytest.mark.slow
def test_the_likelihood_of_counts_is_near_a_particle_filters():
    """A quarter that is always zero has a skewed posterior, which a normal law approximates least well."""
    y = np.random.default_rng(0).poisson(np.resize([1.5, 0.0, 0.5, 3.0], 40))
    best = sj.auto_forecast(y, 1, 4).candidates[0]
    exact = sj.log_likelihood(best.model, y, sj.TwistedParticleFilter(1000), key=jax.random.key(0))
    assert best.log_likelihood == pytest.approx(float(exact), abs=1)


def test_the_sunspots_get_their_cycle_and_no_negative_number():
    forecast = sj.auto_forecast(sunspots.load_pandas().data["SUNACTIVITY"], 22)
    assert 10 < forecast.model.cycle_period < 11.5
    assert forecast.interval(0.99)[0].min() == 0
    assert "at least 0" in str(forecast.summary())


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (np.full(12, 7.5), 7.5),
        (np.zeros(12), 0),
        (100 + 2.5 * np.arange(30), 175),
        (-np.arange(1, 30.0), -30),
    ],
)
def test_series_with_no_noise_go_on(y, expected):
    assert sj.auto_forecast(y, 1).mean == pytest.approx(expected, abs=0.05)


def test_a_wide_law_of_logs_gives_no_wild_mean():
    rng = np.random.default_rng(0)
    discontinued = sj.auto_forecast(np.append(rng.poisson(8, 20), np.zeros(30)), 24, 12)
    assert discontinued.mean[0] < 0.5
    assert discontinued.mean.max() < 4
    skewed = np.exp(rng.normal(0, 3, 50))
    assert sj.auto_forecast(skewed, 24).mean.max() < skewed.max()


def test_a_share_stays_under_its_top():
    shares = np.minimum(np.random.default_rng(0).normal(0.97, 0.04, 60), 1)
    assert sj.auto_forecast(shares, 3).interval()[1].max() == 1
    assert sj.auto_forecast(shares == 1, 3).interval(0.99)[1].max() > 1  # these may be rare counts
    assert sj.auto_forecast(shares < 1, 3).interval()[1].max() == 1


def test_dates_give_the_season_and_are_continued():
    y = pd.Series(quarterly(0, 40), pd.period_range("2001Q1", periods=40, freq="Q"))
    forecast = sj.auto_forecast(y, 3)
    assert forecast.model.periods == (4,)
    assert str(forecast.to_frame().index[-1]) == "2011Q3"
    assert "2011Q3" in repr(forecast)
    assert sj.auto_forecast(y, 3, seasonal=1).model.periods == ()
    with pytest.warns(sj.DataWarning, match="Each row is taken as one step"):
        sj.auto_forecast(y.drop(y.index[20]), 3, 1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_long_season_with_a_sharp_shape_is_differenced_away():
    rng = np.random.default_rng(0)
    pattern = np.resize(10 * rng.normal(size=50), 1520)
    forecast = sj.auto_forecast((pattern + rng.normal(size=1520))[:1500], 20, 50)
    assert forecast.candidates[0].lag == 50
    assert np.sqrt(np.mean((forecast.mean - pattern[1500:]) ** 2)) < 1.5


Y = quarterly(0, 20)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones((3, 20)), {}, r"Pass list\(y\)"),
        ({"a": Y, "b": Y[:4]}, {}, "In series 'b': A forecast needs at least 5 values"),
        (np.append(Y, np.inf), {}, "infinite at row 20"),
        (Y - 505, {"transform": "log"}, "positive"),
        (Y, {"transform": "sqrt"}, "transform must be"),
        (Y, {"counts": True}, "a count"),
        (Y, {"seasonal": 1.5}, "at least 2"),
        (Y, {"inputs": np.arange(20.0)}, "They need 22"),
        (Y, {"inputs": np.append(Y, [1, np.nan])}, "in the rows ahead too"),
        (Y, {"inputs": np.arange(22) > 19}, "an input is constant"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        sj.auto_forecast(y, 2, **options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda y: sj.auto_forecast(y, 2).mean)(Y)


@pytest.mark.parametrize("harmonics", [None, 2])
def test_a_seasons_normal_start_gives_every_effect_its_variance(harmonics):
    model = sj.models.Structural(
        periods=5, harmonics=harmonics, seasonal_initial_variance=9, observation_variance=1, diffuse=False
    )
    keys = jax.random.split(jax.random.key(0), 4000)
    effects = jax.vmap(lambda key: sj.simulate(model, 5, key=key)[0]["seasonal"][:, 0])(keys)
    assert_allclose(effects.var(axis=0), 9, rtol=0.09)  # four standard errors
    assert_allclose(effects.sum(axis=1), 0, atol=1e-4)
