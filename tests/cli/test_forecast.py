"""Forecasts and comparisons, against statsmodels and against the truth of simulated series."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcjax as sj
from smcjax.cli._data import Data
from smcjax.cli._forecast import default_model
from smcjax.cli._series_recipes import seasons_of
from smcjax.cli._settings import Settings
from smcjax.cli._transforms import TRANSFORMS, restored, transformed

QUARTERS = pd.date_range("2001-01-01", periods=80, freq="QS", name="quarter")
SEASON = np.tile([0.3, -0.1, 0.1, -0.3], 20)


def level_of(values, **options):
    return UnobservedComponents(np.asarray(values, float), "llevel", use_exact_diffuse=True, **options)


@pytest.fixture
def sales():
    random = np.random.default_rng(0)
    logs = 5 + np.cumsum(random.normal(0.04, 0.03, 80)) + SEASON + random.normal(0, 0.03, 80)
    logs[30] = np.nan
    return pd.Series(np.exp(logs), QUARTERS, name="sales")


def test_a_file_alone_gives_the_automatic_forecast(smcjax, sales):
    sales.dropna()[::-1].to_csv("sales.csv")
    run, expected = smcjax("forecast sales.csv"), sj.auto_forecast(sales, 8)
    assert_allclose(run.table("forecast"), expected.to_frame(), rtol=1e-4)
    assert_allclose(run.table("residuals")["sales"], expected.candidates[0].residuals, atol=1e-3)
    assert list(run.table("forecast").index[[0, -1]]) == ["2021-01-01", "2022-10-01"]
    assert sum(row["weight"] for row in run.summary["average"]) == pytest.approx(1)
    assert run.summary["settings"].get("trend") is None  # or these settings would repeat another run

    first = run.printed.partition("The first model is: ")[2].partition("\n")[0]
    assert "--season 4 --transform log" in first
    again = smcjax(f"filter sales.csv {first} --load out/model.smcjax", out="again")
    assert again.summary["guessed"] == []
    assert again.summary["log_likelihood"] == pytest.approx(run.summary["log_likelihood"], abs=1e-3)


def test_sparse_counts_get_an_answer(smcjax):
    sold = [int(count) for count in "100111100010001010000232000110001011000"]
    pd.Series(sold, pd.date_range("2010", periods=39, freq="MS", name="date"), name="y").to_csv("parts.csv")
    run = smcjax("forecast parts.csv")
    assert -45 < run.summary["log_likelihood"] < -30
    assert_allclose(run.table("forecast")["mean"], np.mean(sold), atol=0.15)
    assert set(run.table("forecast")["upper"]) == {2}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_named_model_gives_the_exact_forecast_on_its_own_dates(smcjax, sales):
    sales.dropna()[::-1].to_csv("sales.csv")
    run, logs = smcjax("forecast sales.csv --trend linear"), np.log(sales.to_numpy())
    summary, table = run.summary, run.table("forecast")
    assert "--model structural --trend linear --season 4 --transform log" in run.printed
    assert "The season comes from the dates" in run.printed
    assert "taken as missing" in run.errors
    assert list(table.index[[0, -1]]) == ["2021-01-01", "2022-10-01"]

    peer = UnobservedComponents(logs, "lltrend", seasonal=4, use_exact_diffuse=True)
    names = ("observation_variance", "level_variance", "slope_variance", "seasonal_variance")
    exact = peer.smooth([summary["model"][name] for name in names])
    assert exact.llf > peer.fit(disp=False).llf - 0.01
    ahead = exact.get_forecast(8)
    centre, spread = ahead.predicted_mean, ahead.se_mean
    # A tail quantile of 20,000 draws has a standard error of 0.015 deviations.
    for column, share in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        assert_allclose((np.log(table[column]) - centre) / spread, stats.norm.ppf(share), atol=0.06)
    assert_allclose(table["mean"], np.exp(centre + spread**2 / 2), rtol=0.004)
    residuals = run.table("residuals")["sales"].to_numpy()
    assert_allclose(residuals[31:], exact.standardized_forecasts_error[0, 31:], atol=1e-5)
    assert summary["failed_checks"] == []
    assert min(imread(run.folder / name).std() for name in ("forecast.png", "residuals.png")) > 0.05

    same = run.printed.partition("The same model is: ")[2].partition("\n")[0]
    again = smcjax(f"smooth sales.csv {same} --load out/model.smcjax", out="again")
    assert again.summary["guessed"] == []
    assert_allclose(again.table()["mean.level"], exact.smoothed_state[0], atol=1e-5)


@pytest.mark.slow
def test_a_season_that_is_left_out_fails_the_check(smcjax):
    values = 10 * SEASON + np.random.default_rng(0).normal(size=80)
    pd.Series(values, name="y").to_csv("plain.csv", index=False)
    run = smcjax("forecast plain.csv --trend level")
    assert run.summary["failed_checks"] == ["autocorrelation"]
    assert "Try --season N" in run.printed


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--trend constant"])
def test_rows_with_inputs_alone_are_the_future(smcjax, options):
    random = np.random.default_rng(0)
    price = random.uniform(0, 10, 43)
    sold = np.where(np.arange(43) < 40, 100 - 7 * price + random.normal(0, 0.1, 43), np.nan)
    frame = pd.DataFrame({"year": np.arange(1980, 2023), "price": price, "sold": sold})
    line = f"forecast shop.csv --inputs price {options} --no-check"
    frame.to_csv("shop.csv", index=False)
    table = smcjax(line).table("forecast")
    assert list(table.index) == [2020, 2021, 2022]
    assert_allclose(table["mean"], 100 - 7 * price[40:], atol=0.1)
    frame[:40].to_csv("shop.csv", index=False)
    assert "Add rows at its end" in smcjax(line).errors


@pytest.mark.slow
@pytest.mark.exhaustive
def test_small_counts_get_whole_intervals_about_their_rate(smcjax):
    counts = np.random.default_rng(0).poisson(3.0, 80)
    pd.Series(counts, range(1941, 2021), name="storms").rename_axis("year").to_csv("storms.csv")
    run = smcjax("forecast storms.csv --trend constant --method path-laplace")
    table = run.table("forecast")
    assert (run.summary["settings"]["model"], run.summary["failed_checks"]) == ("counts", [])
    assert_allclose(table["mean"], counts.mean(), rtol=0.03)
    exact = stats.poisson.ppf([0.05, 0.95], counts.mean())
    assert_allclose(table[["lower", "upper"]], np.tile(exact, (10, 1)), atol=1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_models_are_compared_on_the_same_values(smcjax, nile):
    """The first two are one model in two forms."""
    forms = ["structural --trend level", "arima --order=0,1,1", "structural --trend level --transform log"]
    forms.insert(2, "structural --trend constant --transform difference")
    listed = " ".join(f"--candidate {shlex.quote(form)}" for form in forms)
    run = smcjax(f"compare nile.csv --horizon 2 --holdout 10 {listed}")
    table, y = run.table("comparison"), nile.to_numpy(float)
    # A constant in the changes is a second flat entry, so all are given the first two rows.
    assert "given the first 2 rows" in run.printed
    assert_allclose(
        table.loc[forms[:2], "aic"], 4 - 2 * level_of(y).fit(disp=False).llf_obs[2:].sum(), atol=0.02
    )
    logged = level_of(np.log(y)).fit(disp=False)
    assert table.loc[forms[3], "aic"] == pytest.approx(
        4 - 2 * (logged.llf_obs - np.log(y))[2:].sum(), abs=0.02
    )

    fitted = level_of(y[:90]).fit(disp=False).params
    errors = np.array([y[at : at + 2] - level_of(y[:at]).filter(fitted).forecast(2) for at in range(90, 99)])
    assert_allclose(table.loc[forms[:2], "rmse"], np.sqrt(np.mean(errors**2)), rtol=0.02)
    naive = np.mean([np.abs(y[at : at + 2] - y[at - 1]) for at in range(90, 99)])
    assert table.loc["naive: the last value", "mae"] == pytest.approx(naive)
    assert run.summary["best_by_aic"] in forms[:2]
    assert table.loc[forms[2], "crps"] > table.loc[forms[0], "crps"]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_true_future_comes_back_through_any_transform(name, center):
    data = Data(pd.DataFrame({"a": [3, 1, 4, 1.5, 9], "b": [20, 70, 10, 80, 25]}), np.arange(5))
    settings = Settings(transform=name, center=center)
    described = transformed(data, settings)
    assert list(described.inputs) == list(described.frame.index)
    assert np.allclose(described.frame.mean(), 0) == center
    back = restored(described.frame.to_numpy()[-2:, None], data, settings, -3)
    assert_allclose(back[:, 0], data.frame[-2:])


@pytest.mark.parametrize(
    ("frequency", "count", "seasons"),
    [
        ("ME", 24, ["12"]),
        ("MS", 23, ["none"]),
        ("W", 110, ["52.179"]),
        ("D", 100, ["7"]),
        ("D", 800, ["7", "365.25"]),
        ("h", 400, ["24", "168"]),
        ("YS", 40, ["none"]),
    ],
)
def test_the_seasons_come_from_the_dates(frequency, count, seasons):
    dates = pd.date_range("1990-01-01", periods=count, freq=frequency)
    assert seasons_of(Data(pd.DataFrame({"y": 1.0}, dates))) == seasons


def test_only_small_whole_numbers_are_taken_for_counts():
    series = {"counts": [0, 3, np.nan, 8], "structural": [0, 3.5, 8], "structural ": [900, 1200, 800]}
    for name, values in series.items():
        assert default_model(Data(pd.DataFrame({"y": values}, dtype=float)), Settings()) == name.strip()


@pytest.mark.slow
def test_the_series_of_a_long_table_are_taken_separately_or_together(smcjax, nile):
    parts = {"upper/Nile": nile[:50], "=lower": nile[50:] + 1e4, "short": nile[:1]}
    pd.concat(parts, names=["country"]).to_csv("long.csv")
    alone = smcjax("forecast long.csv --trend level --transform none --no-check")
    assert alone.summary["failed_series"] == ["short"]
    assert {"forecast-upper_Nile.png", "model-lower.smcjax"} < set(alone.files())
    table = alone.table("forecast")
    assert [table.loc[name, "year"].min() for name in ("upper/Nile", "'=lower")] == [1921, 1971]
    for name in ("upper/Nile", "=lower"):
        best = level_of(parts[name]).fit(disp=False).llf + np.log(2 * np.pi) / 2
        assert alone.summary["series"][name]["log_likelihood"] == pytest.approx(best, abs=0.01)

    shared = smcjax("fit long.csv --model local-level --together --no-check", out="shared")
    estimates = shared.table("parameters")["estimate"][["observation_variance", "state_variance"]].to_numpy()

    def total(variances):
        return sum(level_of(part).loglike(variances) for part in list(parts.values())[:2]) + np.log(2 * np.pi)

    assert shared.summary["log_likelihood"] == pytest.approx(total(estimates), abs=1e-6)
    assert all(
        total(estimates * change) < total(estimates) for change in 1 + 0.05 * np.r_[np.eye(2), -np.eye(2)]
    )
    assert "left out" in shared.errors
    assert len(shared.table()) == 100


def test_standard_input_is_read(smcjax, monkeypatch):
    expected = smcjax("filter nile.csv --model local-level").summary["log_likelihood"]
    with Path("nile.csv").open() as stream:
        monkeypatch.setattr("sys.stdin", stream)
        assert smcjax("filter - --model local-level").summary["log_likelihood"] == expected
