"""Structural models and seasonal ARIMA against statsmodels, on its own data."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization

import smcjax as sj
from smcjax.models import SARIMA, Structural
from smcjax.models._arma import Stationary
from tests.reference import assert_mean_close

pytestmark = pytest.mark.filterwarnings("ignore:The maximum is at|.*The maximum is at the boundary")
HALF_LOG_TAU = np.log(2 * np.pi) / 2
KEY = jax.random.key(0)


def co2():
    """Monthly, with five gaps."""
    return sm.datasets.co2.load().data["co2"].resample("MS").mean()


def macro():
    return sm.datasets.macrodata.load().data


@pytest.mark.slow
def test_a_seasonal_fit_and_its_components_match_statsmodels():
    y = co2()
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    fit = sj.fit(Structural.from_data(y, "linear", 12), y, sj.Kalman())
    names = ("observation_variance", "level_variance", "slope_variance", "seasonal_variance")
    at_ours = peer.smooth([float(getattr(fit.model, name)) for name in names])
    assert fit.converged
    assert_allclose(fit.log_likelihood, at_ours.llf + 13 * HALF_LOG_TAU, atol=0.02)
    assert at_ours.llf > peer.fit(disp=False).llf - 0.02

    smoothed = sj.smooth(fit.model, y, sj.Kalman())
    components = fit.model.components(smoothed.mean)
    assert_allclose(components["level"], at_ours.level.smoothed, atol=2e-3)
    assert_allclose(components["seasonal"], at_ours.seasonal.smoothed, atol=2e-3)
    assert_allclose(smoothed.variance["seasonal"][:, 0], at_ours.seasonal.smoothed_cov, rtol=0.01)
    state = sj.filter(fit.model, y, sj.Kalman()).state
    future, expected = sj.forecast(fit.model, state, 24, key=KEY)[1], at_ours.get_forecast(24)
    assert_mean_close(future.T, expected.predicted_mean.to_numpy())
    assert_allclose(future.std(axis=1), expected.se_mean, rtol=0.1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_component_at_once_matches_statsmodels(float64):
    frame = macro()
    y, inputs = 100 * np.log(frame["realgdp"]), frame[["unemp", "pop"]]
    model = Structural.from_data(
        y, "linear", (4, 10.5), inputs, harmonics=(None, 2), cycle=20, autoregressive=2
    )
    model = dataclasses.replace(model, ar_coefficients=[0.5, -0.3], seasonal_variance=[0.01, 0.02])
    peer = sm.tsa.UnobservedComponents(
        y,
        "lltrend",
        seasonal=4,
        freq_seasonal=[{"period": 10.5, "harmonics": 2}],
        cycle=True,
        damped_cycle=True,
        stochastic_cycle=True,
        autoregressive=2,
        exog=inputs,
        mle_regression=False,
        use_exact_diffuse=True,
    )
    # Its damped cycle starts flat by default, and ours from the stationary law.
    start = Initialization(15)
    for entries, kind in (((0, 9), "diffuse"), ((9, 13), "stationary"), ((13, 15), "diffuse")):
        start.set(entries, kind)
    peer.ssm.initialization = start
    variances = [model.observation_variance, model.level_variance, model.slope_variance, 0.01, 0.02]
    expected = peer.smooth(
        np.array([*variances, model.cycle_variance, model.ar_variance, 2 * np.pi / 20, 0.9, 0.5, -0.3])
    )
    found = sj.log_likelihood(model, y, sj.Kalman(), inputs=inputs)
    assert_allclose(found, expected.llf + 11 * HALF_LOG_TAU, atol=1e-4)
    smoothed = sj.smooth(model, y, sj.Kalman(), inputs=inputs)
    components = model.components(smoothed.mean, inputs)
    assert_allclose(smoothed.mean["regression"][0], expected.smoothed_state[13:, -1], rtol=1e-5)
    assert_allclose(components["seasonal_10.5"][30:], expected.freq_seasonal[0].smoothed[30:], atol=1e-4)
    assert_allclose(components["cycle"][30:], expected.cycle.smoothed[30:], atol=1e-4)
    assert_allclose(
        sum(components.values())[30:], expected.smoother_results.smoothed_forecasts[0, 30:], atol=1e-4
    )


@pytest.mark.parametrize(
    ("trend", "theirs", "names"),
    [("drift", "lldtrend", ["level"]), ("smooth", "strend", ["slope"]), ("constant", "dconstant", [])],
)
def test_the_other_trends_match_statsmodels(trend, theirs, names):
    y = sm.datasets.nile.load().data["volume"]
    model = Structural.from_data(y, trend)
    peer = sm.tsa.UnobservedComponents(y, theirs, use_exact_diffuse=True)
    expected = peer.loglike(
        np.array([getattr(model, f"{name}_variance") for name in ("observation", *names)])
    )
    assert_allclose(
        sj.log_likelihood(model, y, sj.Kalman()), expected + peer.k_states * HALF_LOG_TAU, atol=2e-3
    )


def test_a_damped_trend_is_an_arima():
    """Its changes are a stationary autoregression."""
    y = np.log(macro()["cpi"])
    model = Structural(slope_variance=4e-5, slope_damping=0.8)
    expected = sm.tsa.SARIMAX(np.diff(y), order=(1, 0, 0)).loglike(np.array([0.8, 4e-5]))
    assert_allclose(sj.log_likelihood(model, y, sj.Kalman()), expected, atol=0.02)


@pytest.mark.slow
def test_the_airline_model_matches_statsmodels():
    y = co2()
    fit = sj.fit(SARIMA.from_data(y, (0, 1, 1), (0, 1, 1, 12)), y, sj.Kalman())
    peer = sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)
    expected = peer.fit(disp=False, cov_type="approx")
    assert fit.converged
    assert_allclose(fit.log_likelihood, expected.llf + 13 * HALF_LOG_TAU, atol=0.02)
    for model, theirs, tolerance in (
        (fit.model, expected.params, 0.01),
        (fit.standard_error, expected.bse, 0.05),
    ):
        assert_allclose([*model.ma, *model.seasonal_ma, model.variance], theirs, rtol=tolerance)


@pytest.mark.slow
def test_regression_with_arma_errors_matches_statsmodels():
    frame = macro()
    y, inputs = frame["infl"], frame[["unemp"]]
    fit = sj.fit(SARIMA.from_data(y, (2, 0, 1), (1, 0, 0, 4), inputs), y, sj.Kalman(), inputs=inputs)
    peer, model = sm.tsa.ARIMA(y, inputs, order=(2, 0, 1), seasonal_order=(1, 0, 0, 4)), fit.model
    ours = np.array(
        [model.mean, *model.coefficients, *model.ar, *model.ma, *model.seasonal_ar, model.variance]
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood, peer.loglike(ours.astype(float)), atol=2e-3)
    assert fit.log_likelihood > peer.fit().llf - 0.01


@pytest.mark.parametrize("sign", [1, -1])
def test_all_coordinates_give_stable_coefficients(float64, sign):
    constraint, coordinates = Stationary(sign), jax.numpy.array([1.5, -2.0, 0.3, 1.0])
    coefficients = constraint.constrain(coordinates)
    assert np.abs(np.roots([1, *-sign * coefficients])).max() < 1
    assert_allclose(constraint.unconstrain(coefficients), coordinates)
    expected = np.linalg.slogdet(jax.jacfwd(constraint.constrain)(coordinates))[1]
    assert_allclose(constraint.log_jacobian(coordinates), expected)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["poisson"])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_fixed_components_behind_counts_are_a_generalised_linear_model(family):
    rng = np.random.default_rng(0)
    w, sizes, season = rng.normal(size=40), rng.integers(20, 60, 40), np.tile([0.5, -0.1, -0.7, 0.3], 10)
    y = rng.binomial(sizes, 1 / (1 + np.exp(-season - 0.4 * w)))
    inputs = pd.DataFrame({"w": w, "trials" if family == "binomial" else "exposure": sizes})
    model = Structural.from_data(y, "constant", 4, inputs, family=family, seasonal_variance=None)
    design = np.column_stack([w, np.tile(np.eye(4), (10, 1))])
    if family == "binomial":
        peer = sm.GLM(np.column_stack([y, sizes - y]), design, sm.families.Binomial())
    else:
        law = (
            sm.families.Poisson()
            if family == "poisson"
            else sm.families.NegativeBinomial(alpha=1 / float(model.concentration))
        )
        peer = sm.GLM(y, design, law, exposure=sizes)
    expected = peer.fit(method="newton")
    smoothed = sj.smooth(model, y, sj.PathLaplace(), inputs=inputs, key=KEY)
    assert_allclose(smoothed.mean["regression"][0], expected.params[0], atol=1e-3)
    assert_allclose(smoothed.variance["regression"][0], expected.bse[0] ** 2, rtol=0.01)
    future = sj.forecast(model, smoothed, 4, key=KEY, inputs=inputs[:4])[1]
    means = expected.fittedvalues[:4] * (sizes[:4] if family == "binomial" else 1)
    assert_mean_close(future.T, means, slack=0.03 * means)


def test_student_noise_ignores_an_outlier():
    y = sm.datasets.nile.load().data["volume"].to_numpy().copy()
    y[50] = np.nan
    model = Structural.from_data(y, family="student_t", df=4)
    without = sj.smooth(model, y, sj.PathLaplace()).mean["level"]
    assert_allclose(
        sj.smooth(model, np.nan_to_num(y, nan=1e5), sj.PathLaplace()).mean["level"], without, atol=1
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda y: Structural.from_data(y, seasonal=52), "not shorter than the series"),
        (lambda y: Structural.from_data(y, seasonal=1), "at least 2"),
        (lambda y: Structural.from_data(y, seasonal=7.5), "harmonics="),
        (lambda y: Structural.from_data(y, seasonal=(4, 12)), "repeats a pattern"),
        (lambda y: Structural.from_data(y, seasonal=12, harmonics=7), "from 1 to 6"),
        (lambda y: Structural.from_data(y, "linaer"), "linear"),
        (lambda y: Structural.from_data(y / 7, family="poisson"), "a count"),
        (lambda y: Structural.from_data(y, family="binomial"), "trials="),
        (lambda y: Structural.from_data(np.column_stack([y, y])), "one column"),
        (lambda y: Structural.from_data(y * np.nan), "missing"),
        (lambda y: Structural(cycle_period=8), "needs cycle_variance"),
        (lambda y: SARIMA(variance=1, ar=[0.7, 0.7]), "stationary"),
        (lambda y: SARIMA(variance=1, seasonal_ma=[0.5]), "period"),
        (lambda y: SARIMA.from_data(y, (0, 1, 1), (0, 2, 1, 20)), "uses up"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(np.arange(40.0))
