"""Tests of the one-step residuals, with their picture."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

import smcjax as sj
from smcjax.cli import _figures
from smcjax.cli._console import progress, say
from smcjax.cli._job import Job, Report
from smcjax.cli._series_recipes import periods_of
from smcjax.diagnostics._forecasts import autocorrelations
from smcjax.diagnostics._residuals import residuals_and_state
from smcjax.distributions._diffuse import diffuse_entries
from smcjax.plot._axes import ACCENT_COLOUR, DATA_COLOUR, ESTIMATE_COLOUR, literal
from smcjax.plot._series import draw_points

_SIGNIFICANCE = 0.01  # of each test, over all the columns
_FEWEST = 12
_MOST_DRAWN = 3
_FAULTS = {
    "autocorrelation": "are correlated in time, so the model misses some pattern",
    "normality": "are skewed or have heavy tails, so the intervals' ends are rough",
    "constant_spread": "change their spread over time, so the intervals may be too wide or too narrow",
    "unit_spread": "are not of the size that the model predicts, so the intervals are too wide or too narrow",
}


class _SamplingKalman(sj.Kalman):
    """The extended Kalman filter, with predictions that follow the observation's own law."""

    def predict_observation(self, target: Any, state: Any) -> Any:
        return None


class OneStep(NamedTuple):
    residuals: pd.DataFrame | None = None
    state: Any = None  # the last, if the job's own method gave the residuals


def one_step(job: Job) -> OneStep:
    """A failure here loses nothing else."""
    try:
        with progress("Checking"):
            return _one_step(job)
    except (ValueError, TypeError, NotImplementedError) as error:
        warnings.warn(f"The residuals could not be checked. {error}", stacklevel=2)
        return OneStep()


def with_checks(job: Job, report: Report, found: OneStep | None = None) -> Report:
    """The report with the residuals, their tests and their picture."""
    residuals = (found or one_step(job)).residuals
    if residuals is None:
        return report
    residuals = residuals.loc[:, (residuals.count() >= _FEWEST).to_numpy()]
    if residuals.empty:
        say(f"Checks: none, since there are under {_FEWEST} residuals.")
        return report
    num_lags = _num_lags(job, int(residuals.count().min()))
    tests = {name: sj.diagnostics.residual_tests(values, num_lags) for name, values in residuals.items()}
    least = pd.DataFrame(tests).min(axis=1)
    failed = [test for test in _FAULTS if least[test] < _SIGNIFICANCE / len(tests)]
    for test in failed:
        say(f"Check failed: the residuals {_FAULTS[test]} (p = {least[test]:.1g}).{_advice(job, test)}")
    if not failed:
        say("Checks passed: the residuals look like independent standard normal noise.")
    files = {"residuals.csv": residuals, "residuals.png": _figure(job, residuals, num_lags)}
    return Report(report.summary | {"checks": tests, "failed_checks": failed}, report.files | files)


def _one_step(job: Job) -> OneStep:
    model, method, num_unsettled = job.model, job.method, 0
    if not method.has_filter:
        method = None
        if job.recipe.has_components:
            # A particle filter degenerates on components that hardly move.
            method, num_unsettled = _SamplingKalman(), len(diffuse_entries(model.initial()))
            spread = np.minimum(model.initial_variance / 10, 1.0 if model.df is None else np.inf)  # type: ignore[attr-defined]
            model = dataclasses.replace(model, diffuse=False, initial_variance=spread)  # type: ignore[call-arg]
    frame = job.data.frame
    scores, state = residuals_and_state(model, job.data.observations, method, job.key, job.data.inputs)
    values = np.array(scores, float).reshape(frame.shape)
    values[:num_unsettled] = np.nan
    residuals = pd.DataFrame(np.where(np.isfinite(values), values, np.nan), frame.index, frame.columns)
    return OneStep(residuals, state if method is job.method else None)


def _num_lags(job: Job, count: int) -> int:
    """Two seasons, or 10, within a fifth of the series (Hyndman and Athanasopoulos 2021, section 5.4)."""
    periods = periods_of(job.settings.season or ["none"], job.num_steps)
    return max(min(max(round(2 * min(periods, default=0)), 10), count // 5, 120), 1)


def _advice(job: Job, test: str) -> str:
    """Only options that this model takes, and does not have yet."""
    settings = job.settings
    can_log = not (settings.transform or np.any(job.data.observations <= 0))
    if test == "autocorrelation" and isinstance(job.model, sj.models.Structural):
        hint = " --season N," * (settings.season == ["none"])
        return f" Try{hint} --autoregressive {(settings.autoregressive or 0) + 2}, or smcjax compare."
    if test == "autocorrelation" and isinstance(job.model, sj.models.SARIMA):
        return " Try a higher --order, or smcjax compare."
    if test == "normality" and settings.family == "normal":
        return " Look for outliers in residuals.png; --family student-t allows for them."
    if test == "constant_spread" and settings.family == "normal" and can_log:
        return " Try --transform log."
    return ""


def _figure(job: Job, residuals: pd.DataFrame, num_lags: int) -> Figure:
    """For each of the first columns: the residuals in time, their autocorrelations, and their quantiles."""
    shown = residuals.iloc[:, :_MOST_DRAWN]
    title = _figures.title_of(job, "Residuals")
    figure, axes = _figures.panels([2.2] * shown.shape[1], title, ncols=3, width_ratios=[2, 1.2, 1])
    for (course, lags, quantiles), (name, column) in zip(axes, shown.items(), strict=True):
        seen = np.sort(column.dropna())
        draw_points(course, shown.index, column)
        course.axhspan(-1.96, 1.96, color=ESTIMATE_COLOUR, alpha=0.12, linewidth=0)
        course.set_ylabel(literal(name))
        reach = 1.96 / np.sqrt(len(seen))
        lags.axhspan(-reach, reach, color=ESTIMATE_COLOUR, alpha=0.12, linewidth=0)
        lags.vlines(
            np.arange(1, num_lags + 1), 0, autocorrelations(column.to_numpy(), num_lags)[0], DATA_COLOUR
        )
        lags.set(xlabel="lag", ylabel="autocorrelation")
        expected = special.ndtri((np.arange(len(seen)) + 0.5) / len(seen))
        quantiles.axline((0, 0), slope=1, color=ACCENT_COLOUR, linewidth=1)
        quantiles.plot(expected, seen, ".", color=DATA_COLOUR, markersize=3)
        quantiles.set(xlabel="normal quantile", ylabel="residual")
    return figure
