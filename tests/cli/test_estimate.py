import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import multivariate_normal, norm
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcjax as sj
from smcjax.cli import _console, _estimate
from smcjax.cli._chunks import chunk_length

LEVEL = "nile.csv --model local-level --set state_variance=1469.1 --set observation_variance=15099"


def exact_level(series, model):
    reference = UnobservedComponents(np.asarray(series, float), "local level", loglikelihood_burn=0)
    reference.initialize_known([model["initial_mean"]], [[model["initial_variance"]]])
    return reference.smooth([model["observation_variance"], model["state_variance"]])


def test_the_nile_gives_the_published_values(smcjax, nile):
    run = smcjax(f"filter {LEVEL} --columns volume --method kalman")
    summary, table = run.summary, run.table()
    assert set(run.files()) == {"summary.json", "estimates.csv", "estimates.png"}
    assert summary["log_likelihood"] == pytest.approx(
        exact_level(nile, summary["model"]).llf_obs.sum(), abs=1e-7
    )
    assert summary["log_likelihood_given_first"] == pytest.approx(-632.5456, abs=0.005)
    assert (summary["seed"], summary["settings"]["method"]) == (0, "kalman")
    assert summary["device"].split()[0] == jax.default_backend()
    assert table.loc[1970, ["mean", "variance"]].tolist() == pytest.approx([798.370, 4032.16], abs=0.005)
    assert table.loc[1970, "lower"] == pytest.approx(norm.ppf(0.05, 798.370, 4032.16**0.5), abs=0.005)
    assert imread(run.folder / "estimates.png").std() > 0.05
    assert not jax.config.jax_enable_x64


def test_smoothing_agrees_with_statsmodels(smcjax, nile):
    run = smcjax(f"smooth {LEVEL} --level 0.5")
    exact = exact_level(nile, run.summary["model"])
    mean, deviation = exact.smoothed_state[0], exact.smoothed_state_cov[0, 0] ** 0.5
    np.testing.assert_allclose(run.table()["mean"], mean, rtol=1e-8)
    np.testing.assert_allclose(run.table()["upper"], norm.ppf(0.75, mean, deviation), rtol=1e-7)


@pytest.mark.slow
def test_chunks_change_nothing_and_report_progress(smcjax, nile, monkeypatch, float64):
    monkeypatch.setattr(_estimate, "CHUNK_BYTES", 2**20)
    monkeypatch.setattr(_console, "PROGRESS_SECONDS", 0)
    run = smcjax(f"filter {LEVEL} --method particle --particles 2000 --seed 7")
    assert re.findall(r"Filtering: (\d+) of 100", run.errors) == ["25", "50", "75", "100"]
    model = sj.models.LocalLevel(**run.summary["model"])
    whole = sj.filter(model, nile, sj.ParticleFilter(2000), key=jax.random.key(7), history=True)
    table = run.table()
    assert run.summary["log_likelihood"] == pytest.approx(float(whole.log_likelihood), rel=1e-14)
    np.testing.assert_allclose(table[["mean", "ess"]], np.c_[whole.mean, whole.ess], rtol=1e-12)
    weights = np.exp(whole.history.log_weights)
    upper = np.quantile(whole.history.particles, 0.95, axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(table["upper"], upper, rtol=1e-12)


def test_chunks_have_at_most_two_lengths_and_usually_one():
    assert [chunk_length(*case) for case in [(945, 400), (997, 400), (10, 400), (10, 0)]] == [315, 400, 10, 1]


def test_float32_is_an_option(smcjax):
    single, double = (smcjax(f"filter {LEVEL} --precision {name}").summary for name in ("float32", "float64"))
    assert single["log_likelihood"] == float(np.float32(single["log_likelihood"])) != double["log_likelihood"]
    assert single["log_likelihood"] == pytest.approx(double["log_likelihood"], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_defaults_follow_the_units(smcjax, nile, unit):
    (unit * (nile + 1e4)).to_csv("scaled.csv")
    plain = smcjax("filter nile.csv --model local-level").summary
    scaled = smcjax("filter scaled.csv --model local-level").summary
    assert scaled["log_likelihood"] + 100 * np.log(unit) == pytest.approx(plain["log_likelihood"], abs=1e-6)
    assert plain["log_likelihood_given_first"] > -632.5456 - 2


def test_a_model_from_a_file_gets_the_gaps_between_dates(smcjax, configs):
    days, values = np.array([0, 1, 4, 5, 12]), np.array([850, 900, 1100, 1020, 700])
    dates = pd.Timestamp("2024-02-26") + pd.to_timedelta(days, unit="D")
    pd.Series(values, dates, name="y").rename_axis("date")[::-1].to_csv("uneven.csv")
    run = smcjax("filter uneven.csv --config", configs / "reverting.toml")
    covariance = 1e4 * np.exp(-np.abs(days[:, None] - days) / 5) + 1e4 * np.eye(5)
    assert run.summary["log_likelihood"] == pytest.approx(
        multivariate_normal.logpdf(values - 900, cov=covariance)
    )
    assert list(run.table().index) == list(dates.strftime("%Y-%m-%d"))
    (note,) = run.summary["notes"]
    assert "sorted" in note


def test_guessed_parameters_are_named(smcjax):
    run = smcjax("smooth nile.csv --model local-level --set state-variance=1469.1")
    assert "rough guesses, not estimates: observation_variance." in run.errors
    assert "guesses" not in smcjax(f"smooth {LEVEL}").errors


@pytest.mark.slow
def test_the_method_chooses_itself_unless_an_option_asks_for_particles(smcjax, configs):
    values = "--set mean=900 --set time_scale=5 --set state_scale=100 --set observation_scale=100"
    line = f"filter nile.csv --inputs elapsed=gap {values} --model"
    model = f"{configs / 'reverting.py'}:Reverting"
    chosen, exact = smcjax(line, model), smcjax(line, model, "--method", "kalman", out="exact")
    assert "linear and Gaussian" in chosen.summary["method"]
    assert chosen.summary["log_likelihood"] == exact.summary["log_likelihood"]
    assert np.isinf(chosen.table()["ess"]).all()
    for asked in ([], ["--method", "particle"]):
        assert smcjax(line, model, "--particles", 50, *asked).summary["settings"]["method"] == "particle"


@pytest.mark.slow
def test_prices_get_advice_that_works(smcjax):
    returns = np.random.default_rng(0).normal(0, 0.01, 60)
    pd.Series(100 * np.exp(returns.cumsum()), name="close").to_csv("prices.csv", index=False)
    line = "filter prices.csv --model stochastic-volatility --particles 200"
    assert "--transform log-return" in smcjax(line).errors
    run = smcjax(f"{line} --transform log-return")
    assert (run.summary["notes"], run.summary["num_steps"]) == ([], 59)
    assert run.summary["model"]["mean"] == pytest.approx(np.log(np.mean(returns[1:] ** 2)))


def test_uneven_times_are_named_or_filled(smcjax, nile):
    gappy = nile.drop([1900, 1901, 1950])
    gappy.to_csv("nile.csv")
    assert re.search(
        "uneven at 2 of 96 gaps: from 1899 to 1902.*--fill-gaps", smcjax(f"filter {LEVEL}").errors
    )
    summary = smcjax(f"filter {LEVEL} --fill-gaps").summary
    exact = exact_level(gappy.reindex(nile.index), summary["model"])
    assert summary["log_likelihood"] == pytest.approx(exact.llf_obs.sum(), abs=1e-7)
    assert (summary["num_steps"], summary["num_missing"], summary["notes"]) == (100, 3, [])


def test_covariates_reach_a_linear_model(smcjax, nile):
    nile.to_frame().assign(dam=nile.index == 1899).astype(int).to_csv("dam.csv")
    fields = "--set input_matrix=[[-250]] --set transition_covariance=100 --set observation_covariance=16000"
    summary = smcjax(f"filter dam.csv --model linear-gaussian --inputs dam {fields}").summary
    level = {
        name: np.ravel(summary["model"][field])[0]
        for name, field in [("initial_mean", "initial_mean"), ("initial_variance", "initial_covariance")]
    }
    exact = exact_level(
        nile + 250 * (nile.index >= 1899), level | {"state_variance": 100, "observation_variance": 16e3}
    )
    assert summary["log_likelihood"] == pytest.approx(exact.llf_obs.sum(), abs=1e-7)


@pytest.mark.slow
def test_the_tracking_defaults_beat_the_raw_positions(smcjax):
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.5, 1.5, 80))
    truth = np.c_[-9000 + 20 * times, 3000 * np.cos(times / 40)]  # its bearing crosses the half turn
    bearings = np.arctan2(truth[:, 1], truth[:, 0]) + 0.01 * random.normal(size=80)
    ranges = np.hypot(*truth.T) + 60 * random.normal(size=80)
    pd.DataFrame({"t": times, "bearing": np.angle(np.exp(1j * bearings)), "range": ranges}).to_csv(
        "radar.csv", index=False
    )
    run = smcjax("filter radar.csv --model bearings-range --columns bearing,range")
    raw = ranges[:, None] * np.c_[np.cos(bearings), np.sin(bearings)]
    assert np.mean((run.table()[["mean.x", "mean.y"]] - truth) ** 2) < 0.5 * np.mean((raw - truth) ** 2)
    assert run.summary["notes"] == []


def test_an_impossible_observation_gives_strict_json_and_its_step(smcjax):
    Path("jump.csv").write_text("year,y\n2001,-0.5\n2002,50\n2003,0.5\n")
    run = smcjax("filter jump.csv --model models.py:Boxed --set width=1")
    assert [run.summary[key] for key in ("log_likelihood", "failed_at", "failed_at_time")] == [
        "-inf",
        1,
        "2002",
    ]
    assert "step 1 (year 2002)" in run.errors


def test_names_stay_text(smcjax):
    Path("odd.csv").write_text(
        '=1+1,"$\\bad{$ 水"\n' + "".join(f"{1871 + at},{at % 7}\n" for at in range(100)), "utf-8"
    )
    run = smcjax("filter odd.csv --model local-level")
    assert run.table().index.name == "'=1+1"
    (note,) = run.summary["notes"]  # and none about the plot's text
    assert "read as the time" in note


@pytest.mark.slow
def test_the_pound_dollar_likelihood(smcjax, data):
    values = "--set mean=-0.9194 --set persistence=0.9741 --set scale=0.1715"
    run = smcjax(
        f"filter --model stochastic-volatility --center --particles 10000 {values}",
        data / "gbp_usd_1981_1985.csv",
    )
    assert run.summary["log_likelihood"] == pytest.approx(-918.653, abs=0.7)  # its s.d. is about 0.17
    assert run.table().index[0] == "1981-10-02"
