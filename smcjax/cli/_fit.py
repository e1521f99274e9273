"""`smcjax fit`."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import smcjax as sj
from smcjax.cli import _figures
from smcjax.cli._chunks import run_in_chunks
from smcjax.cli._console import progress, say, say_table
from smcjax.cli._estimate import Report, run_filter, steps_per_chunk
from smcjax.cli._job import Job
from smcjax.cli._space import free_values
from smcjax.learning._space import ParameterSpace
from smcjax.tables._frames import parameter_entries


def run_fit(job: Job) -> Report:
    """Fit, then filter with the fitted model."""
    settings = job.settings
    for name in ("max_iterations",) if settings.online else ("window", "checkpoint"):
        if getattr(settings, name) is not None:
            raise ValueError(
                f"`{name}` serves only a fit {'without' if settings.online else 'with'} `online`."
            )
    model, errors, trace, findings = (_fit_online if settings.online else fit_batch)(job)
    table = parameter_table(job, model, errors)
    say_table(table)
    fitted = dataclasses.replace(job, model=model, settings=dataclasses.replace(settings, checkpoint=None))
    filtered = run_filter(fitted)
    findings = {name: filtered.summary[name] for name in ("log_likelihood", "failed_at")} | findings
    files = {"parameters.csv": table, "trace.csv": trace, "trace.png": _figures.trace_figure(job, trace)}
    summary = job.summary(findings | {"parameters": table.to_dict("index")}, model)
    return Report(summary, files | filtered.files | {"model.smcjax": model})


def fit_batch(job: Job) -> tuple[sj.Model, Any, pd.DataFrame, dict[str, Any]]:
    """The fitted model, its standard errors, its trace, and what the summary says of the fit."""
    observations, inputs = job.rows(0, job.num_steps)
    with progress("Fitting") as report:
        result = sj.fit(
            job.model,
            observations,
            job.method,
            key=job.key,
            inputs=inputs,
            frozen=job.settings.frozen or (),
            max_iterations=job.settings.max_iterations,
            progress=lambda done, value: report(done, f"iteration {done}, log-likelihood {value:.3f}"),
        )
    if result.converged:
        say(result.message)
    columns = {"log_likelihood": result.trace.log_likelihood} | parameter_entries(result.trace.parameters, 1)
    trace = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}).rename_axis(
        "iteration"
    )
    findings = {
        "converged": result.converged,
        "num_iterations": result.num_iterations,
        "message": result.message,
    }
    return result.model, result.standard_error, trace, findings


def _fit_online(job: Job) -> tuple[sj.Model, Any, pd.DataFrame, dict[str, Any]]:
    frozen, window = job.settings.frozen or (), job.settings.window
    space = ParameterSpace(job.model, frozen)

    def advance(state: Any, start: int, stop: int) -> sj.OnlineResult:
        observations, inputs = job.rows(start, stop)
        return sj.fit_online(
            job.model,
            observations,
            job.method,
            key=job.key,
            inputs=inputs,
            frozen=frozen,
            state=state,
            window=window,
        )

    def rows_of(result: sj.OnlineResult) -> dict[str, np.ndarray]:
        increments = {"log_likelihood_increment": np.asarray(result.trace.log_likelihood)}
        return increments | parameter_entries(result.trace.parameters, 1)

    with progress("Fitting", job.num_steps) as report:
        length = steps_per_chunk(job, effort=4 * space.size)
        last, rows = run_in_chunks(job, advance, rows_of, job.num_steps, length, report)
    trace = pd.DataFrame(rows, index=job.data.frame.index)
    return space.model(job.model, last.state.average), None, trace, {}


def parameter_table(job: Job, model: sj.Model, errors: Any) -> pd.DataFrame:
    """A row for each free number: where it started, its estimate and its standard error."""
    frozen = job.settings.frozen or ()
    columns = {"start": job.model, "estimate": model, "standard_error": errors}
    table = {
        title: {
            name: float(value)
            for name, value in parameter_entries(free_values(job.model, frozen, tree), 0).items()
        }
        for title, tree in columns.items()
        if tree is not None
    }
    return pd.DataFrame(table, columns=list(columns), dtype=float).rename_axis("parameter")
