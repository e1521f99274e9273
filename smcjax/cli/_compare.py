"""`smcjax compare`: models ranked by AIC, and by the errors of their forecasts."""

import dataclasses
import shlex
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import smcjax as sj
from smcjax._numerics._checks import suggest
from smcjax.cli import _figures
from smcjax.cli._config import ALIASES, overridden
from smcjax.cli._console import flag, progress, say, say_table
from smcjax.cli._forecast import require_values, seen_part
from smcjax.cli._job import MODEL_OPTIONS, Job, Report
from smcjax.cli._models import find_recipe
from smcjax.cli._predict import default_horizon, periods, predict, states_at
from smcjax.cli._selection import comparable_aics, quiet_fit, without_last
from smcjax.cli._settings import OPTIONS, Settings
from smcjax.plot._axes import DATA_COLOUR, literal

_MOST_ORIGINS = 24
# What may differ between the candidates: they share the data.
_OWN_OPTIONS = [
    name
    for name, option in OPTIONS.items()
    if (option.panel in ("Model", "Method") or name in ("transform", "center"))
    and "compare" in option.commands
    and name not in ("model", "candidate")
]


def run_compare(job: Job) -> Report:
    job = seen_part(job)
    require_values(job)
    if job.original.frame.shape[1] > 1:
        raise ValueError("compare scores one series. Choose one with `columns`, or pass `separately`.")
    jobs = {text: _candidate(job, text) for text in job.settings.candidate or _usual_candidates(job)}
    horizon, origins = _plan(job)
    fits, errors = {}, {}
    for text, own in jobs.items():
        say(f"Fitting {text}", error=True)
        fits[text] = quiet_fit(own)
        errors[text] = _errors(own, origins, horizon)
        if not fits[text].result.converged:
            warnings.warn(f"{text}: {fits[text].result.message}", stacklevel=2)
    aics, num_given = comparable_aics(list(fits.values()))
    naive, errors[naive] = _naive_errors(job, origins, horizon)
    table = pd.DataFrame({text: _scores(own) for text, own in errors.items()}).T.rename_axis("model")
    table.insert(0, "aic", pd.Series(aics, list(fits)))
    table.insert(0, "parameters", pd.Series({text: len(one.table) for text, one in fits.items()}))
    table = table.sort_values("crps")
    say_table(table.round({"aic": 1, "coverage": 2}))
    given = f", given the first {num_given} rows" * bool(num_given)
    say(f"Lower is better. AIC is for the values in the file's units{given}.")
    say(
        f"The errors are of {len(origins)} forecasts of 1 to {horizon} rows ahead, in the last {origins[0]} "
        f"rows, which those fits did not see. Coverage should be near {job.settings.level:g}."
    )
    best = {name: table[name].idxmin() if table[name].notna().any() else None for name in ("aic", "crps")}
    say(f"Best by AIC: {best['aic']}\nBest by forecast error (CRPS): {best['crps']}")
    findings = {
        "comparison": table.to_dict("index"),
        "best_by_aic": best["aic"],
        "best_by_forecast_error": best["crps"],
        "horizon": horizon,
        "holdout": origins[0],
    }
    summary = job.summary(findings) | {"settings": job.asked.of(job.command)}
    del summary["model"]
    return Report(summary, {"comparison.csv": table, "comparison.png": _figure(job, errors, naive)})


def _usual_candidates(job: Job) -> list[str]:
    """The named model or the usual one, and its neighbours."""
    asked, model = job.asked, job.settings.model
    if model == "counts":
        families = [] if asked.family else ["counts --family poisson"]
        return ["counts", *["counts --trend damped"] * (asked.trend is None), *families]
    if model not in ("structural", "arima") or asked.set or asked.load or asked.frozen:
        raise ValueError(
            "Name the models to compare, each with its own options, as in `candidate` local-level "
            "`candidate` 'structural --trend damped'."
        )
    trends = [""] if asked.trend else [f" --trend {trend}" for trend in ("level", "damped", "linear")]
    texts = [f"structural{trend}" for trend in trends] + ["arima"]
    can_log = asked.transform is None and not np.any(job.original.observations <= 0)
    return texts + [f"{text} --transform log" for text in texts if can_log]


def _candidate(job: Job, text: str) -> Job:
    model, *words = shlex.split(text) or [""]
    if model == "--model" and words:
        model, *words = words
    spellings = {flag(name): name for name in _OWN_OPTIONS} | {
        flag(ALIASES["num_particles"]): "num_particles"
    }
    flags: dict[str, Any] = {}
    while words:
        word, equals, value = words.pop(0).partition("=")
        if word not in spellings:
            raise ValueError(f"The `candidate` {text!r} cannot take {word}. {suggest(word, spellings)}")
        name = spellings[word]
        kind = OPTIONS[name].kind
        if kind is not bool and not (equals or words):
            raise ValueError(f"In the `candidate` {text!r}, {word} needs a value.")
        value = value if equals or kind is bool else words.pop(0)
        flags[name] = [*flags.get(name, ()), value] if kind in (list, dict) else _as_kind(kind, value)
    recipe = find_recipe(model)
    # An option of the command serves the candidates that take it.
    taken = recipe.options(job.data)
    unused = {name: getattr(Settings(), name) for name in MODEL_OPTIONS if name not in taken}
    asked = overridden(dataclasses.replace(job.asked, model=model, **unused), flags)
    return Job.prepare(job.command, asked, job.original, recipe)


def _as_kind(kind: type, text: str) -> Any:
    """Text that is no number is left to be refused."""
    try:
        return True if kind is bool else float(text) if kind in (int, float) else text
    except ValueError:
        return text


def _plan(job: Job) -> tuple[int, list[int]]:
    """The horizon, and for each forecast how many last rows it does not see."""
    settings, count = job.settings, len(job.original.frame)
    holdout = settings.holdout or max(count // 5, settings.horizon or 1)
    if holdout > count / 2:
        name = "holdout" if settings.holdout else "horizon"
        raise ValueError(f"`{name}` is {holdout:,}, but at most half of the {count:,} rows can be held out.")
    horizon = settings.horizon or max(min(default_horizon(job), holdout) // 2, 1)
    if horizon > holdout:
        raise ValueError(f"`horizon` is {horizon:,}, which is more than the `holdout` of {holdout:,} rows.")
    stride = -(-(holdout - horizon + 1) // _MOST_ORIGINS)
    return horizon, list(range(holdout, horizon - 1, -stride))


def _truths(job: Job, origins: list[int], horizon: int) -> np.ndarray:
    return np.array([job.original.observations[-unseen:][:horizon] for unseen in origins])


def _errors(job: Job, origins: list[int], horizon: int) -> dict[str, np.ndarray]:
    """(origins, horizon) errors of a fit to the rows before the holdout."""
    trained = dataclasses.replace(quiet_fit(without_last(job, origins[0])).job, data=job.data)
    shares, rows = [(1 - job.settings.level) / 2, 0.5, (1 + job.settings.level) / 2], []
    with progress("Forecasting"):
        truths, states = _truths(job, origins, horizon), states_at(trained, origins)
        for unseen, truth, state in zip(origins, truths, states, strict=True):
            start = job.num_steps - unseen
            draws = predict(
                trained, state, horizon, job.rows(start, start + horizon)[1], unseen, 0.1 / len(origins)
            )
            ordered = np.sort(draws[..., 0], axis=1)
            lower, median, upper = np.quantile(ordered, shares, axis=1, method="inverted_cdf")
            error = truth - ordered.mean(axis=1)
            is_inside = np.where(np.isnan(error), np.nan, (lower <= truth) & (truth <= upper))
            rows.append([np.abs(truth - median), error**2, sj.diagnostics.crps(ordered, truth), is_inside])
    return dict(zip(("mae", "rmse", "crps", "coverage"), np.swapaxes(rows, 0, 1), strict=True))


def _naive_errors(job: Job, origins: list[int], horizon: int) -> tuple[str, dict[str, np.ndarray]]:
    """Of the last value, or of the last season, repeated."""
    values = job.original.frame.iloc[:, 0].ffill().to_numpy()
    period = round(min(periods(job), default=1))
    period = period if period <= len(values) - origins[0] else 1
    guesses = np.array([np.resize(values[:-unseen][-period:], horizon) for unseen in origins])
    error = np.abs(_truths(job, origins, horizon) - guesses)
    name = "naive: the last value" if period == 1 else "naive: the last season"
    return name, {"mae": error, "rmse": error**2, "crps": error}


def _scores(errors: dict[str, np.ndarray]) -> dict[str, float]:
    means = {name: pd.Series(values.ravel()).mean() for name, values in errors.items()}
    return means | {"rmse": np.sqrt(means["rmse"])}


def _figure(job: Job, errors: dict[str, dict[str, np.ndarray]], naive: str) -> Figure:
    figure, axes = _figures.panels(
        [3.6], f"Errors of the forecasts of {literal(job.original.frame.columns[0])}"
    )
    ax = axes[0, 0]
    for text, own in errors.items():
        by_step = pd.DataFrame(own["crps"]).mean()
        style = {"color": DATA_COLOUR, "linestyle": "--"} if text == naive else {}
        ax.plot(by_step.index + 1, by_step, marker=".", label=literal(text), **style)
    ax.set(xlabel="rows ahead", ylabel="mean CRPS", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure
