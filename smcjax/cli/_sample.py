"""`smcjax sample`."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

import smcjax as sj
from smcjax.cli import _figures
from smcjax.cli._chunks import chunk_length, run_in_chunks
from smcjax.cli._console import progress, say_table
from smcjax.cli._estimate import Report
from smcjax.cli._job import Job
from smcjax.cli._methods import SAMPLERS
from smcjax.cli._priors import build_prior
from smcjax.learning.posterior._posterior import R_HAT_LIMIT
from smcjax.tables._frames import parameter_entries

CHUNK_DRAWS = 200


def run_sample(job: Job) -> Report:
    settings = job.settings
    posterior = _draw(job)
    table = pd.DataFrame.from_dict(posterior.summary(), orient="index").rename_axis("parameter")
    say_table(table.round({"ess": 0, "r_hat": 3}))
    if not posterior.converged:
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


def _draw(job: Job) -> sj.Posterior:
    """The draws of all the chunks as one posterior. Only its summaries may be used."""
    settings, frozen = job.settings, job.settings.frozen or []
    log_prior, sampler = build_prior(settings.prior, job.model, frozen), SAMPLERS[settings.sampler]()
    observations, inputs = job.rows(0, job.num_steps)

    def advance(state: Any, start: int, stop: int) -> sj.Posterior:
        def count(done: int, total: int) -> None:
            # The first chunk begins with the warm-up.
            report(settings.num_warmup + stop - min(total - done, settings.num_warmup + stop))

        return sj.sample_posterior(
            job.model,
            observations,
            job.method,
            log_prior,
            key=job.key,
            inputs=inputs,
            frozen=frozen,
            num_draws=stop - start,
            num_warmup=settings.num_warmup,
            num_chains=settings.num_chains,
            sampler=sampler,
            state=state,
            progress=count,
        )

    def rows_of(posterior: sj.Posterior) -> Any:
        variance = jax.tree.map(
            lambda one: np.full(posterior.acceptance.shape, one), posterior.log_likelihood_variance
        )
        return _swap_axes(
            {"parameters": posterior.parameters, "acceptance": posterior.acceptance, "variance": variance}
        )

    length = chunk_length(settings.num_draws, CHUNK_DRAWS)
    with progress("Sampling", settings.num_warmup + settings.num_draws) as report, warnings.catch_warnings():
        # A chunk alone is too short to say.
        warnings.filterwarnings("ignore", "The chains have not converged")
        last, rows = run_in_chunks(job, advance, rows_of, settings.num_draws, length, lambda done: None)
    variance = jax.tree.map(lambda kept: kept[-1, 0], rows.pop("variance"))
    return dataclasses.replace(last, **_swap_axes(rows), log_likelihood_variance=variance)


def _swap_axes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf).swapaxes(0, 1), tree)
