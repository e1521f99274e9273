"""`smcjax filter` and `smcjax smooth`."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

import smcjax as sj
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._memory import require_memory
from smcjax.cli import _figures
from smcjax.cli._checks import with_checks
from smcjax.cli._chunks import chunk_length, run_in_chunks
from smcjax.cli._console import progress, say
from smcjax.cli._job import Job, Report
from smcjax.cli._recipes import RECIPES
from smcjax.cli._space import free_values
from smcjax.filters._advice import warn_of
from smcjax.filters._filter import filter_data
from smcjax.model._panel import read_data
from smcjax.tables import _frames
from smcjax.tables._times import label_of

# A chunk's history is all the memory that the credible bands need.
CHUNK_BYTES = 2**26
LONGEST_CHUNK = 50_000
# Roughly the work of a step that optimises or runs chains, in steps of the bootstrap filter.
_EFFORT = 30
_COPIES_OF_A_STEP = 12  # of its state, while it is resampled, kept and sorted


def steps_per_chunk(job: Job, effort: int = 1) -> int:
    """As many steps as keep a chunk's history small and its run short."""
    layout = jax.eval_shape(lambda: job.method.init(job.model))
    size = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(layout))
    require_memory(_COPIES_OF_A_STEP * size, "A step, with its bands,", "")
    settings = job.settings
    is_costly = settings.kernel or settings.proposal or settings.method in ("mcmc", "flow", "homotopy")
    longest = CHUNK_BYTES // (size * effort * (_EFFORT if is_costly else 1))
    return chunk_length(job.num_steps, min(longest, LONGEST_CHUNK))


def filter_in_chunks(job: Job) -> tuple[Any, dict[str, PyTree]]:
    """The last state, and the estimates at every step."""
    healths: list[sj.Health] = []

    def advance(state: Any, start: int, stop: int) -> sj.FilterResult:
        observations, inputs = job.rows(start, stop)
        data = read_data(job.model, observations, inputs)
        result = filter_data(job.model, data, job.method, job.key, state, history=True)
        if is_concrete(result):
            healths.append(result.health)
        return result

    def rows_of(result: sj.FilterResult) -> PyTree:
        return _frames.estimates(result, job.settings.level)

    # One warning about the whole run serves better than one for each chunk.
    with progress("Filtering", job.num_steps) as report:
        last, parts = run_in_chunks(job, advance, rows_of, job.num_steps, steps_per_chunk(job), report)
    # Of the steps before a checkpoint, only the ESS is known.
    num_before = job.num_steps - sum(len(health.steps) for health in healths)
    before = jax.tree.map(lambda leaf: np.zeros(num_before, leaf.dtype), last.health)
    ess = parts.get("start_ess", parts.get("ess"))
    before = dataclasses.replace(
        before, steps=np.arange(num_before), weight_ess=None if ess is None else ess[:num_before]
    )
    warn_of(jax.tree.map(lambda *rows: np.concatenate(rows), before, *healths), job.model, job.method)
    return last.state, parts


def run_filter(job: Job) -> Report:
    if job.method is None and isinstance(job.model, sj.models.Structural) and job.model.family != "normal":
        # No filter for these families takes a flat start.
        job = dataclasses.replace(job, model=dataclasses.replace(job.model, diffuse=False))
    guessed, job = _say_guesses(job), job.choosing("filter")
    report = filtered(job)
    report.summary["guessed"] = guessed
    return with_checks(job, report) if job.settings.check else report


def run_smooth(job: Job) -> Report:
    guessed, report = _say_guesses(job), smoothed(job.choosing("smooth"))
    report.summary["guessed"] = guessed
    return report


def _say_guesses(job: Job) -> list[str]:
    """The parameters of a ready-made model that come from the data's moments alone."""
    settings = job.settings
    if settings.load is not None or job.recipe not in RECIPES.values():
        return []
    given = {name.replace("-", "_") for name in settings.set}
    guessed = [name for name in free_values(job.model, job.recipe.frozen) if name not in given]
    if guessed:
        say(
            f"These parameters are rough guesses, not estimates: {', '.join(guessed)}. Run smcjax fit and "
            "--load its model.smcjax, or --set them.",
            error=True,
        )
    return guessed


def filtered(job: Job) -> Report:
    state, parts = filter_in_chunks(job)
    findings = _likelihood(job, state)
    if job.asked.method is None and ":" in str(job.settings.model) and not job.method.is_random:
        # The table of a user's model has this column whichever method chooses itself.
        parts["ess"] = np.full(job.num_steps, np.inf)
    if "log_likelihood_increment" in parts:
        findings["log_likelihood_given_first"] = parts["log_likelihood_increment"][1:].sum(dtype=float)
    if "ess" in parts:
        findings["smallest_ess"] = parts["ess"].min()
    return Report(job.summary(findings), _files(job, parts, "Filtered state"))


def smoothed(job: Job) -> Report:
    settings, is_random = job.settings, job.method.is_random
    observations, inputs = job.rows(0, job.num_steps)
    with progress("Smoothing"):
        key = job.key if is_random else None
        result = sj.smooth(job.model, observations, job.method, key=key, inputs=inputs, lag=settings.lag)
        parts = _frames.estimates(result, settings.level)
    if not is_random:
        interval = functools.partial(_frames.normal_interval, level=settings.level)
        ends = jax.tree.map(interval, parts["mean"], parts["variance"])
        parts["lower"], parts["upper"] = jax.tree.transpose(jax.tree.structure(parts["mean"]), None, ends)
    return Report(job.summary(_likelihood(job, result)), _files(job, parts, "Smoothed state"))


def _likelihood(job: Job, outcome: Any) -> dict[str, Any]:
    """The total and the first impossible step, of a result or a state."""
    total, step = outcome.log_likelihood, int(outcome.failed_at)
    say("This method gives no log-likelihood." if total is None else f"Log-likelihood: {float(total):.4f}")
    if step < 0:
        return {"log_likelihood": total, "failed_at": None}
    times = job.data.frame.index
    when = f" ({times.name} {label_of(times, step)})" if job.data.has_times else ""
    warnings.warn(
        f"The observation at step {step}{when}, counting from 0, is impossible under the model, so the "
        "log-likelihood is -inf. The filter went on without it. Check that value, or widen the noise.",
        stacklevel=2,
    )
    return {"log_likelihood": total, "failed_at": step, "failed_at_time": label_of(times, step)}


def _files(job: Job, parts: dict[str, PyTree], what: str) -> dict[str, Any]:
    data = job.data
    means, variances = (list(_frames.entries(parts[part]).values()) for part in ("mean", "variance"))
    columns = list(data.frame.columns)
    has_entry_per_column = len(means) == len(set(columns)) > 1
    follows = has_entry_per_column and (job.recipe.follows_columns or data.positions is not None)
    frame = _frames.assemble(parts, data.frame.index, columns if follows else job.recipe.entry_names)
    files = {"estimates.csv": frame, "estimates.png": _figures.estimates_figure(job, frame, what)}
    if data.positions is not None and follows:
        files["field.png"] = _figures.field_figure(job, *np.array([means, variances])[..., -1])
    return files
