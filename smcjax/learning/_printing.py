"""The tables that profiles, online fits and posteriors print as."""

from typing import Any

import numpy as np

from smcjax._display._printed import with_method
from smcjax._display._table import Column, Table, batch_table, counted, decimals, entries, number
from smcjax.learning._space import named_arrays


def profile_table(profile: Any) -> Table:
    columns = [Column("value", profile.values), Column("log-likelihood", profile.log_likelihood, decimals)]
    if np.any(profile.log_likelihood_error):
        columns.append(Column("error", profile.log_likelihood_error, decimals))
    facts = {"estimate": number(profile.estimate)}
    facts["interval"] = f"{number(profile.lower)} to {number(profile.upper)}"
    if profile.smoothed is not None:
        columns.append(Column("smoothed", profile.smoothed, decimals))
        facts["estimate"] += f" (Monte Carlo error {number(profile.estimate_error, 2)})"
        facts["cutoff"] = decimals(profile.cutoff)
    return Table("Profile likelihood", columns, facts)


def online_table(result: Any) -> Table:
    shape, terms = np.shape(result.failed_at), np.asarray(result.trace.log_likelihood)
    kind, total = type(result.model).__name__, terms.sum(axis=-1, dtype=float)
    free = {name for whole in result.state.names for name in (whole, whole.rpartition("[")[0])}
    values = {name: value for name, value in named_arrays(result.model).items() if name in free}
    if shape:
        columns = [Column("log predictive density", total, decimals), Column("failed_at", result.failed_at)]
        return batch_table(f"Online fits of {kind}", shape, columns, values)
    facts = {"log predictive density": decimals(total)} | _failure(result)
    title = f"Online fit of {kind}: {counted(len(terms), 'step')}"
    return Table(title, _by_parameter({"estimate": values}), facts)


def posterior_frame(posterior: Any, cautions: list[str]) -> Table:
    """What is printed around a posterior's rows."""
    num_chains, num_draws = np.shape(posterior.acceptance)
    facts = {"acceptance": number(np.mean(np.asarray(posterior.acceptance)), 2)}
    variance = posterior.log_likelihood_variance
    if variance is not None and float(variance) != 0:
        facts["log-likelihood variance"] = number(variance, 2)
    if posterior.log_evidence is not None:
        error = number(posterior.log_evidence_error, 2)
        facts["log evidence"] = f"{decimals(posterior.log_evidence)} (Monte Carlo error {error})"
    if posterior.pareto_k is not None:
        facts["Pareto k"] = decimals(posterior.pareto_k)
    sizes = f"{counted(num_chains, 'chain')} of {counted(num_draws, 'draw')}"
    title = f"Posterior of {type(posterior.draws).__name__}: {sizes}"
    return with_method(Table(title, facts=facts, notes=cautions), posterior)


def posterior_table(posterior: Any) -> Table:
    shape = np.shape(posterior.acceptance)[:-2]
    if not shape:
        return posterior.summary()._table()
    axes = (len(shape), len(shape) + 1)
    means = {name: np.asarray(draws, float).mean(axes) for name, draws in posterior.parameters.items()}
    acceptance = Column("acceptance", np.asarray(posterior.acceptance).mean(axes), decimals)
    return batch_table(f"Posterior means of {type(posterior.draws).__name__}", shape, [acceptance], means)


def running_table(result: Any) -> Table:
    shape, kind = np.shape(result.failed_at), type(result.draws).__name__
    means, variances = (
        {name: np.take(np.asarray(rows), -1, len(shape)) for name, rows in course.items()}
        for course in (result.mean, result.variance)
    )
    if shape:
        evidence = Column("log evidence", result.log_evidence, decimals)
        return batch_table(f"Posterior means of {kind}", shape, [evidence], means)
    deviations = {name: np.sqrt(variance) for name, variance in variances.items()}
    facts = {
        "log evidence": decimals(result.log_evidence),
        "ESS": f"{np.asarray(result.ess)[-1]:.0f} of {len(result.log_weights)}",
    }
    columns = _by_parameter({"mean": means, "standard_deviation": deviations})
    return Table(f"Posterior of {kind}, after the last step", columns, facts | _failure(result))


def _by_parameter(parts: dict[str, dict[str, Any]]) -> list[Column]:
    found = {part: dict(entries(arrays, 0)) for part, arrays in parts.items()}
    names = list(next(iter(found.values())))
    return [Column("parameter", names), *(Column(part, list(one.values())) for part, one in found.items())]


def _failure(result: Any) -> dict[str, str]:
    return {"failed at step": str(int(result.failed_at))} if int(result.failed_at) >= 0 else {}
