import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcjax as sj
from smcjax.cli._data import Data
from smcjax.cli._methods import SAMPLERS
from smcjax.cli._priors import build_prior, default_priors
from tests.reference import Drifting

PUBLISHED = [1469.1, 15099]


@pytest.mark.slow
def test_the_demo_fits_the_nile_from_any_folder(smcjax, tmp_path):
    run = smcjax("demo", out=None)._replace(folder=tmp_path / "smcjax-demo")
    exact = run.summary["exact_log_likelihood"]
    assert exact["start"] + 10 < exact["published"] < exact["estimate"] + 0.05
    assert run.summary["settings"]["method"] == "particle"
    assert "1469.1" in run.printed
    assert f"The picture is {run.folder / 'estimates.png'}" in run.printed


def test_a_kalman_fit_finds_the_published_maximum(smcjax, float64):
    run = smcjax("fit nile.csv --model local-level")
    table = run.table("parameters")
    assert run.summary["converged"] is True
    np.testing.assert_allclose(table["estimate"], PUBLISHED, rtol=0.01)
    np.testing.assert_allclose(table["standard_error"], [1280, 3146], rtol=0.02)
    assert run.table("trace")["log_likelihood"].iloc[-1] == pytest.approx(
        run.summary["log_likelihood"], abs=1e-4
    )
    saved = sj.load(run.folder / "model.smcjax", sj.models.LocalLevel(1, 1))
    assert float(saved.state_variance) == run.summary["parameters"]["state_variance"]["estimate"]
    again = smcjax(
        "filter nile.csv --model local-level --load out/model.smcjax --set initial_mean=9", out="again"
    )
    assert again.summary["model"] == run.summary["model"] | {"initial_mean": 9}
    other = smcjax("filter nile.csv --model stochastic-volatility --load out/model.smcjax")
    assert "holds a LocalLevel that does not fit" in other.errors


def log_likelihoods(series, model, state_variance, observation_variance):
    """A scalar Kalman filter over a grid of variances."""
    mean, variance, total = model["initial_mean"], model["initial_variance"], 0.0
    for y in series:
        spread = variance + observation_variance
        total += stats.norm.logpdf(y, mean, np.sqrt(spread))
        mean, variance = (
            mean + variance / spread * (y - mean),
            variance * observation_variance / spread + state_variance,
        )
    return total


@pytest.mark.slow
def test_the_posterior_agrees_with_quadrature(smcjax, configs, nile):
    run = smcjax("sample --num-warmup 300 --num-draws 600 --config", configs / "nile.toml")
    logs = np.meshgrid(np.linspace(2, 11, 120), np.linspace(7.5, 11, 120))
    log_density = log_likelihoods(nile, run.summary["model"], *np.exp(logs))
    weights = np.exp(log_density + stats.norm.logpdf(logs[0], 7, 2) + stats.norm.logpdf(logs[1], 9, 2))
    table = run.table("parameters").loc[["state_variance", "observation_variance"]]
    exact = [np.average(np.exp(axis), weights=weights) for axis in logs]
    assert (np.abs(table["mean"] - exact) < 4 * table["standard_error"]).all()
    assert (table["standard_error"] < 0.1 * table["standard_deviation"]).all()
    assert (run.summary["converged"], run.summary["notes"], len(run.table("draws"))) == (True, [], 2400)


@pytest.mark.parametrize(
    ("key", "text", "log_density"),
    [
        ("", "flat", lambda x: 0 * x),
        ("", "Normal(1, 2)", stats.norm(1, 2).logpdf),
        ("", "student_t(3, 1, 2)", stats.t(3, 1, 2).logpdf),
        ("", "uniform(-1, 0.95)", stats.uniform(-1, 1.95).logpdf),
        ("", "beta(20, 1.5, -1, 1)", stats.beta(20, 1.5, -1, 2).logpdf),
        ("", "half-normal(2)", stats.halfnorm(0, 2).logpdf),
        ("", "half-cauchy(2)", stats.halfcauchy(0, 2).logpdf),
        ("", "exponential(3)", stats.expon(0, 1 / 3).logpdf),
        ("", "gamma(2, 3)", stats.gamma(2, 0, 1 / 3).logpdf),
        ("", "lognormal(1, 2)", stats.lognorm(2, 0, np.e).logpdf),
        (
            "^2",
            "inverse-gamma(2.5, 0.25)",
            lambda x: stats.invgamma(2.5, 0, 0.25).logpdf(x**2) + np.log(2 * x),
        ),
    ],
)
def test_a_prior_is_scipys_up_to_a_constant(key, text, log_density):
    log_prior = build_prior({f"sensor_scale{key}": text}, Drifting(), ["damping", "noise"])
    points = np.array([0.9, 0.2, 1.7])
    found = np.array([log_prior(Drifting(sensor_scale=point)) for point in points])
    np.testing.assert_allclose(found - found[0], log_density(points) - log_density(points[0]), atol=1e-4)


def test_default_priors_suit_each_range_and_follow_the_units():
    data = Data(pd.DataFrame({"y": [0.0, 1.0]}))
    volatility = sj.models.StochasticVolatility(-9, 0.9, np.e**-4)
    assert default_priors({}, volatility, [], data) == {
        "mean": "student-t(3, -9, 90)",
        "persistence": "uniform(-1, 1)",
        "scale": "log-normal(-4, 2.5)",
    }
    assert list(default_priors({"scale^2": "flat"}, volatility, ["mean"], data)) == ["persistence"]
    for model in (Drifting(), sj.models.SARIMA(variance=2.0, ar=[0.5, 0.1])):
        assert np.isfinite(build_prior(default_priors({}, model, [], data), model, [])(model))


@pytest.mark.slow
def test_a_posterior_needs_no_prior_and_no_method(smcjax, nile):
    run = smcjax("sample nile.csv --model structural --trend constant --num-warmup 300 --num-draws 500")
    ((name, law),) = run.summary["default_priors"].items()
    assert f"{name}={law}" in run.printed
    assert run.summary["settings"]["method"] == "kalman"
    assert SAMPLERS[run.summary["settings"]["sampler"]].__name__ in run.summary["method"]
    logs, centre = np.linspace(9, 12, 300), float(law[11:].partition(",")[0])
    log_density = -99 / 2 * (logs + nile.var() / np.exp(logs)) + stats.norm.logpdf(logs, centre, 2.5)
    found = run.summary["parameters"][name]
    exact = np.average(np.exp(logs), weights=np.exp(log_density - log_density.max()))
    assert found["mean"] == pytest.approx(exact, abs=4 * found["standard_error"])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_epidemic_is_fitted_from_its_reports(smcjax, float64):
    truth = sj.models.SIR(
        1.2, 0.5, 0.4, concentration=10.0, population=5000, initial_infected=10, num_substeps=4
    )
    _, reports = sj.simulate(truth, 25, key=jax.random.key(0))
    pd.Series(reports, name="cases").to_csv("outbreak.csv", index=False)
    known = "--set population=5000 --set initial_infected=10 --frozen recovery_rate,concentration"
    run = smcjax(f"fit outbreak.csv --model sir {known} --particles 200")
    estimates = run.table("parameters")["estimate"]
    np.testing.assert_allclose(estimates[["infection_rate", "reporting_probability"]], [1.2, 0.4], rtol=0.25)
    assert (run.summary["converged"], run.summary["failed_checks"]) == (True, [])


def test_a_covariance_takes_an_inverse_wishart_prior():
    log_prior = build_prior({"noise": "inverse-wishart(4, 0.5)"}, Drifting(), ["damping", "sensor_scale"])
    law, first, second = stats.invwishart(4, 0.5 * np.eye(2)), Drifting(), Drifting(noise=2 * jnp.eye(2))
    expected = law.logpdf(np.array(first.noise)) - law.logpdf(np.array(second.noise))
    assert log_prior(first) - log_prior(second) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"dampng": "flat"}, "Did you mean 'damping'"),
        ({"damping": "gama(1, 1)"}, "Did you mean 'gamma'"),
        ({"damping": "gamma(1)"}, r"gamma\(shape, rate\)"),
        ({"damping": "normal(0, -1)"}, "scale cannot be -1"),
        ({"damping": "uniform(1, 0)"}, "low must be less"),
        ({"damping": "uniform(1, 2)"}, "starts at 0.8.*prior is zero"),
        ({"damping": 3}, "Write it as text"),
        ({"damping^2": "gamma(1, 1)"}, "two priors"),
        ({"noise": "gamma(1, 1)"}, "inverse-wishart"),
    ],
)
def test_a_bad_prior_is_explained(prior, message):
    with pytest.raises(ValueError, match=message):
        build_prior({"damping": "flat", "noise": "flat"} | prior, Drifting(), ["sensor_scale"])
