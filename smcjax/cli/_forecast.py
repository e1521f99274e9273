"""`smcjax forecast`: by `sj.auto_forecast`, or by a model that the options name."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import smcjax as sj
from smcjax._numerics import _trees
from smcjax.cli._checks import OneStep, one_step
from smcjax.cli._console import progress, say, say_table
from smcjax.cli._data import Data
from smcjax.cli._fit import Fitted, fit
from smcjax.cli._forecast_report import Outlook, report_outlook, times_ahead
from smcjax.cli._job import Job, Report, is_given
from smcjax.cli._predict import periods, predict, states_at
from smcjax.cli._recipes import RECIPES
from smcjax.cli._series_recipes import describe
from smcjax.cli._settings import OPTIONS, Settings
from smcjax.cli._transforms import rows_of, transform_of
from smcjax.forecasting._auto import FEWEST_VALUES, are_small_counts
from smcjax.tables._times import label_of

# Each of these asks for one model, fitted by maximum likelihood.
_NAMING_OPTIONS = ["center"] + [
    name
    for name, option in OPTIONS.items()
    if option.panel in ("Model", "Method")
    and "forecast" in option.commands
    and name not in ("model", "season")
]


def default_model(data: Data, settings: Settings) -> str:
    if settings.order:
        return "arima"
    is_plain = settings.transform in (None, "none") and not settings.center
    return "counts" if is_plain and are_small_counts(data.frame.to_numpy()) else "structural"


def run_forecast(job: Job) -> Report:
    require_values(job)
    whole, job = job.original, seen_part(job)
    if _is_automatic(job):
        return _report_average(job, whole)
    job, choice = _with_open_choices(job)
    fitted = fit(job)
    say_assumptions(fitted.job, choice)
    fitted.announce()
    report = report_forecast(fitted, fitted.job, whole)
    report.summary["choice"] = choice
    return report


def require_values(job: Job) -> None:
    if (count := job.data.frame.notna().any(axis=1).sum()) < FEWEST_VALUES:
        raise ValueError(f"A forecast needs at least {FEWEST_VALUES} values, and there are {count}.")
    if job.original.frame.nunique().max() == 1:
        raise ValueError(
            "Every value is the same, so there is no noise to fit. Check `columns` and `series`."
        )


def seen_part(job: Job) -> Job:
    """Up to its last value. Any rows after that give the times and the inputs of the forecast."""
    stop = np.flatnonzero(job.original.frame.notna().any(axis=1))[-1] + 1
    return job.on(rows_of(job.original, 0, stop))


def _is_automatic(job: Job) -> bool:
    if job.settings.model not in ("structural", "counts") or transform_of(job.settings).takes_changes:
        return False
    if job.settings.model == "counts" and (
        job.data.inputs is not None or transform_of(job.settings).takes_logs
    ):
        return False
    return not any(is_given(job.asked, option) for option in _NAMING_OPTIONS)


def _report_average(job: Job, whole: Data) -> Report:
    seen = job.original
    times = times_ahead(job, rows_of(whole, len(seen.frame), len(whole.frame)))
    # Small counts that are too regular for a negative binomial get normal noise, unless it was asked for.
    is_named = job.settings.model != default_model(seen, job.asked)
    with progress("Fitting"):
        forecast = sj.auto_forecast(
            seen.observations,
            len(times),
            periods(job),
            inputs=rows_of(whole, 0, len(seen.frame) + len(times)).inputs,
            transform=job.asked.transform,
            counts=job.settings.model == "counts" if is_named else None,
        )
    best, used = forecast.candidates[0], [one for one in forecast.candidates if one.weight]
    choice = f"The forecast averages {len(used)} of {len(forecast.candidates)} models that were tried."
    _say_data(job)
    say(choice)
    for one in used:
        say(f"  {one.weight:.2f}  {one.description}")
    _say_season(job)
    repeatable, job = (
        dataclasses.replace(job.asked, season=job.settings.season, columns=job.settings.columns),
        _job_of(best, job),
    )
    if not best.lag:
        counts = ",".join(map(str, best.model.harmonics))
        say(f"The first model is: {job.spelling}" + (f" --set 'harmonics=[{counts}]'" if counts else ""))
    parameters = pd.DataFrame(best.parameters).T.rename_axis("parameter")
    say_table(parameters)

    count, num_values = len(parameters), seen.frame.count().sum() - best.lag
    findings = {
        "log_likelihood": best.log_likelihood,
        "converged": best.converged,
        "num_iterations": best.num_iterations,
        "message": "The search settled." if best.converged else "The search had not settled.",
        "aic": 2 * count - 2 * best.log_likelihood,
        "bic": np.log(num_values) * count - 2 * best.log_likelihood,
        "parameters": best.parameters,
        "method": "sj.auto_forecast",
        "choice": choice,
        "average": [{"model": one.description, "weight": one.weight} for one in used],
    }
    outlook = Outlook(
        times,
        forecast.mean[:, None],
        forecast.median[:, None],
        lambda level: np.array(forecast.interval(level))[..., None],
    )
    residuals = pd.DataFrame(best.residuals, seen.frame.index, seen.frame.columns)
    checked = OneStep() if job.settings.check is False else OneStep(residuals)
    report = report_outlook(job, outlook, parameters, findings, checked)
    return Report(report.summary | {"settings": repeatable.of("forecast")}, report.files)


def _job_of(candidate: Any, job: Job) -> Job:
    """With the candidate's model, and the options that describe it."""
    model, name = candidate.model, "structural" if candidate.model.family == "normal" else "counts"
    asked = dataclasses.replace(
        job.asked,
        model=name,
        trend=candidate.trend,
        season=[f"{period:g}" for period in model.periods] or ["none"],
        transform=candidate.transform,
        autoregressive=None if model.ar_coefficients is None else 1,
        cycle=None
        if model.cycle_period is None
        else min(round(float(model.cycle_period) + 0.005, 2), job.num_steps - 1),
    )
    described = Job.prepare(job.command, asked, job.original, RECIPES[name])
    return dataclasses.replace(described, model=model)


def _with_open_choices(job: Job) -> tuple[Job, str | None]:
    """What the options leave open of a structural model: the trend, the logs, or the seasons' start."""
    asked, model = job.asked, job.model
    if not isinstance(model, sj.models.Structural) or asked.load:
        return job, None
    if model.family != "normal":
        # Under a flat start, a season that is zero in every year has no likelihood.
        proper = {"seasonal_initial_variance": model.initial_variance / 10} if model.periods else {}
        return Job.prepare(
            job.command, dataclasses.replace(asked, set=proper | asked.set), job.original, job.recipe
        ), None
    if asked.set or asked.frozen or (asked.trend and asked.transform):
        return job, None
    data = job.data if asked.transform else job.original
    # Only the choice is wanted, so the step ahead may as well repeat the last inputs.
    inputs = _trees.take(data.inputs, np.append(np.arange(len(data.frame)), -1))
    transform = "none" if asked.transform else None
    best = next(
        one
        for one in sj.auto_forecast(
            data.observations, 1, periods(job), inputs=inputs, transform=transform, counts=False
        ).candidates
        if not one.lag
    )
    chosen = dataclasses.replace(
        asked, trend=asked.trend or best.trend, transform=asked.transform or best.transform
    )
    choice = "What the options left open is as in the best model of an automatic forecast."
    return Job.prepare(job.command, chosen, job.original, job.recipe), choice


def say_assumptions(job: Job, choice: str | None = None) -> None:
    if not job.members:
        _say_data(job)
    transform = transform_of(job.settings)
    scale = transform.label.format("each value")
    if transform.takes_logs or transform.takes_changes:
        scale = f"the {scale}"
    say(f"Model: {describe(job.model, job.settings.trend)}, for {scale}. {choice or ''}".strip())
    _say_season(job)
    if job.recipe.has_components:
        say(f"The same model is: {job.spelling}")


def _say_data(job: Job) -> None:
    frame = job.original.frame
    span = f" from {label_of(frame.index, 0)} to {label_of(frame.index, -1)}" if job.data.has_times else ""
    say(f"Data: {len(frame):,} rows of {', '.join(map(str, frame.columns[:8]))}{span}.")


def _say_season(job: Job) -> None:
    if job.settings.season and not job.asked.season:
        say(
            "No season was assumed: the times show none that the series holds twice. Name one with --season."
            if job.settings.season == ["none"]
            else "The season comes from the dates. Name another with --season, or none."
        )


def report_forecast(fitted: Fitted, job: Job, whole: Data) -> Report:
    """The forecast of the job's own series, which `whole` has with any rows that follow it."""
    after = rows_of(whole, len(job.original.frame), len(whole.frame))
    times = times_ahead(job, after)
    if transform_of(job.settings).takes_changes and job.original.frame.iloc[-1].isna().any():
        raise ValueError("A forecast of changes needs every value of the last row. Pass `separately`.")
    checked = OneStep() if job.settings.check is False else one_step(job)
    with progress("Forecasting"):
        state = next(states_at(job, [0])) if checked.state is None else checked.state
        draws = predict(job, state, len(times), rows_of(after, 0, len(times)).inputs)
    findings = {"log_likelihood": fitted.result.log_likelihood} | fitted.findings
    return report_outlook(job, Outlook.of_draws(times, draws), fitted.table, findings, checked)
