"""`smcjax sample`."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import smcjax as sj
from smcjax._numerics._memory import require_memory
from smcjax._numerics._warnings import UnmixedChainsWarning
from smcjax.cli import _figures
from smcjax.cli._chunks import chunk_length, run_in_chunks
from smcjax.cli._console import progress, say, say_method, say_table
from smcjax.cli._job import Job, Report
from smcjax.cli._methods import SAMPLERS
from smcjax.cli._priors import build_prior, default_priors
from smcjax.cli._space import free_values
from smcjax.learning.posterior._posterior import R_HAT_LIMIT
from smcjax.tables._frames import parameter_entries

CHUNK_DRAWS = 200
_BYTES_PER_NUMBER = 100  # with its copies, and as text


def run_sample(job: Job) -> Report:
    settings, frozen = job.settings, job.settings.frozen or []
    defaults = default_priors(settings.prior, job.model, frozen, job.data)
    log_prior = build_prior(settings.prior | defaults, job.model, frozen)
    if defaults:
        say("These priors are defaults, wide about the starting values. Replace one with --prior.")
        say("\n".join(f"  {name}={law}" for name, law in defaults.items()))
    is_free = job.method is None and settings.checkpoint is None
    if is_free or settings.sampler == "importance":
        posterior = _draw_at_once(job, log_prior)
        if job.method is None:
            say_method(posterior.method)
            job = job.using(posterior.method)
            used = (name for name, kind in SAMPLERS.items() if kind is posterior._sampler)
            job = job.with_settings(sampler=next(used))
    else:
        job = job.choosing("sample_posterior").with_settings(sampler=settings.sampler or "metropolis")
        posterior = _draw_in_chunks(job, log_prior)
    table = pd.DataFrame.from_dict(posterior.summary(), orient="index").rename_axis("parameter")
    say_table(table.round({"ess": 0, "r_hat": 3}))
    if not posterior.converged and posterior.pareto_k is None:
        worst = str(table["r_hat"].fillna(np.inf).idxmax())
        warnings.warn(
            f"The chains have not converged: R-hat of {worst} is {table['r_hat'][worst]:.3f}, and should be "
            f"under {R_HAT_LIMIT}. Raise `num_warmup` and `num_draws`, and check that the data or the prior "
            "pin it down.",
            stacklevel=2,
        )
    findings = {
        "converged": posterior.converged,
        "acceptance_rate": np.mean(posterior.acceptance),
        "log_likelihood_variance": posterior.log_likelihood_variance,
        "suggested_num_particles": posterior.suggested_num_particles,
        "default_priors": defaults,
        "parameters": table.to_dict("index"),
    }
    draws = parameter_entries(posterior.parameters, 2)
    index = pd.MultiIndex.from_product(
        [range(settings.num_chains), range(settings.num_draws)], names=["chain", "draw"]
    )
    files = {
        "parameters.csv": table,
        "draws.csv": pd.DataFrame({name: values.ravel() for name, values in draws.items()}, index=index),
        "trace.png": _figures.chains_figure(job, draws),
    }
    return Report(job.summary(findings), files)


def _sample(job: Job, log_prior: Any, **options: Any) -> sj.Posterior:
    settings, (observations, inputs) = job.settings, job.series
    with warnings.catch_warnings():
        # The command says so itself, and a chunk alone is too short to say.
        warnings.filterwarnings("ignore", category=UnmixedChainsWarning)
        return sj.sample_posterior(
            job.model,
            observations,
            job.method,
            log_prior,
            key=job.key,
            inputs=inputs,
            frozen=settings.frozen or (),
            num_warmup=settings.num_warmup,
            num_chains=settings.num_chains,
            sampler=None if settings.sampler is None else SAMPLERS[settings.sampler](),
            **options,
        )


def _draw_at_once(job: Job, log_prior: Any) -> sj.Posterior:
    """In one call, which can choose its sampler and fall back on another."""
    if job.settings.checkpoint is not None:
        raise ValueError("`sampler` importance takes no `checkpoint`. Leave one of them out.")
    with progress("Sampling") as report:
        return _sample(
            job,
            log_prior,
            num_draws=job.settings.num_draws,
            progress=lambda done, total: report(done, f"{done:,} of {total:,}"),
        )


def _draw_in_chunks(job: Job, log_prior: Any) -> sj.Posterior:
    """The draws of all the chunks as one posterior. Only its summaries may be used."""
    settings = job.settings
    size = sum(np.size(value) for value in free_values(job.model, settings.frozen or ()).values())
    require_memory(
        _BYTES_PER_NUMBER * settings.num_chains * settings.num_draws * size, "Keeping the draws", ""
    )

    def advance(state: Any, start: int, stop: int) -> sj.Posterior:
        def count(done: int, total: int) -> None:
            # The first chunk begins with the warm-up.
            report(settings.num_warmup + stop - min(total - done, settings.num_warmup + stop))

        return _sample(job, log_prior, num_draws=stop - start, state=state, progress=count)

    def rows_of(posterior: sj.Posterior) -> Any:
        variance = jax.tree.map(
            lambda one: np.full(posterior.acceptance.shape, one), posterior.log_likelihood_variance
        )
        return _swap_axes(
            {"parameters": posterior.parameters, "acceptance": posterior.acceptance, "variance": variance}
        )

    length = chunk_length(settings.num_draws, CHUNK_DRAWS)
    with progress("Sampling", settings.num_warmup + settings.num_draws) as report:
        last, rows = run_in_chunks(job, advance, rows_of, settings.num_draws, length, lambda done: None)
    variance = jax.tree.map(lambda kept: kept[-1, 0], rows.pop("variance"))
    return dataclasses.replace(last, **_swap_axes(rows), log_likelihood_variance=variance)


def _swap_axes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf).swapaxes(0, 1), tree)
