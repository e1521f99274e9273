"""A fit's table of estimates, and its information criteria."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from smcjax._display._printed import with_method
from smcjax._display._summary import Summary
from smcjax._display._table import Column, Table, batch_table, decimals, entry_name, number
from smcjax._numerics._checks import check_values, is_concrete, on_host
from smcjax.distributions._diffuse import diffuse_entries
from smcjax.learning._problem import Problem
from smcjax.learning._space import _find_slots, named_arrays
from smcjax.model import _layout
from smcjax.model._parameters import Covariance

LEVEL = 0.95


def count_data(problem: Problem) -> dict[str, Any]:
    """The fields of a result that count the observed numbers, and the flat entries of the initial law."""
    leaves = jax.tree.leaves(problem.series.observations)
    xp: Any = np if is_concrete(leaves) else jnp
    count = sum(xp.count_nonzero(~xp.isnan(on_host(leaf))) for leaf in leaves)
    num_flat = _count_flat(_layout.Form.of(problem.template))
    return {"num_observed": xp.asarray(count, np.int32), "_num_flat": np.asarray(num_flat, np.int32)}


@functools.lru_cache(maxsize=64)
def _count_flat(form: _layout.Form) -> int:
    model = form.structure.unflatten(form.leaves)
    return eqx.filter_eval_shape(lambda model: len(diffuse_entries(_layout.call(model, "initial"))), model)


def aic(fit: Any) -> Any:
    return 2 * fit._space.size - 2 * on_host(fit.log_likelihood)


def bic(fit: Any) -> Any:
    xp: Any = np if is_concrete((fit.log_likelihood, fit.num_observed, fit._num_flat)) else jnp
    log_likelihood = on_host(fit.log_likelihood)
    count = xp.asarray(on_host(fit.num_observed) - on_host(fit._num_flat), log_likelihood.dtype)
    return fit._space.size * xp.log(xp.where(count > 0, count, np.nan)) - 2 * log_likelihood


def summarise(fit: Any, level: float) -> Summary:
    check_values("level", level, lambda share: (share > 0) & (share < 1), "strictly between 0 and 1")
    if not is_concrete(fit):
        raise TypeError(
            "A summary needs values, so it cannot be made under jit, vmap or grad. Call it outside."
        )
    if np.ndim(fit.log_likelihood):
        raise ValueError("This is a batch of fits. Take one: jax.tree.map(lambda leaf: leaf[0], fit).")
    value, error = decimals(fit.log_likelihood), float(fit.log_likelihood_error)
    facts = {
        "log-likelihood": value + (f" (Monte Carlo error {number(error, 2)})" if error > 0 else ""),
        "AIC": decimals(aic(fit)),
        "BIC": decimals(bic(fit)),
        "free parameters": str(fit._space.size),
    }
    if count := int(fit.num_observed):
        flat = int(fit._num_flat)
        facts["observed numbers"] = f"{count}, less {flat} for the diffuse start" if flat else str(count)
    title, notes = f"Maximum likelihood fit of {type(fit.model).__name__}", [fit.message]
    if fit.standard_error is None:
        notes.append("No standard errors were computed. For an interval, use sj.profile_likelihood.")
    else:
        title += f", with {100 * level:g}% intervals"
    if fit.health is not None and fit.health.is_filter_unhealthy:
        notes.append("The filter's run at the fitted model is not healthy. sj.filter there says why.")
    frame = with_method(Table(title, facts=facts, notes=notes), fit)
    return Summary(_rows(fit, float(scipy.special.ndtri((1 + level) / 2))), frame)


def fit_table(fit: Any) -> Table:
    shape = np.shape(fit.log_likelihood)
    if not shape:
        return summarise(fit, LEVEL)._table()
    columns = [Column("log-likelihood", fit.log_likelihood, decimals), Column("converged", fit.converged)]
    return batch_table(f"Fits of {type(fit.model).__name__}", shape, columns, _free_arrays(fit))


def _free_arrays(fit: Any) -> dict[str, Any]:
    arrays = named_arrays(fit.model)
    return {slot.name: arrays[slot.name] for slot in fit._space._slots}


def _rows(fit: Any, distance: float) -> Iterator[tuple[str, dict[str, Any]]]:
    leaves, free = jax.tree.leaves(fit.model), _free_arrays(fit)
    error_leaves = None if fit.standard_error is None else jax.tree.leaves(fit.standard_error)
    flagged = {"boundary": set(fit.health.at_boundary), "undetermined": set(fit.health.undetermined)}
    for slot in _find_slots(fit.model):
        value = np.asarray(leaves[slot.position], float)
        is_free = fit._space.is_free(slot.name) if slot.name in free else np.zeros(value.shape, bool)
        error = np.nan if error_leaves is None else np.asarray(error_leaves[slot.position], float)
        error = np.where(is_free, error, 0.0)
        lower, upper = _interval(value, distance * error, *slot.constraint.bounds(value, is_free))
        # In a simplex or a polynomial, one coordinate takes other entries' errors with it.
        in_array = [
            note
            for note, names in flagged.items()
            if error_leaves is not None and any(name.startswith(slot.name + "[") for name in names)
        ]
        for index in np.ndindex(value.shape):
            if isinstance(slot.constraint, Covariance) and index[-1] > index[-2]:
                continue
            label, notes = entry_name(slot.name, index), [] if is_free[index] else ["frozen"]
            if np.isnan(error[index]):
                notes += [note for note, names in flagged.items() if names & {label, slot.name}] + in_array
            cells = {"estimate": value, "standard_error": error, "lower": lower, "upper": upper}
            row = {name: float(cell[index]) for name, cell in cells.items()}
            yield label, {**row, "note": notes[0] if notes else ""}


def _interval(value: np.ndarray, reach: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """The ends of Wald intervals, taken in the log or the logit that maps each range onto the whole line."""
    steps = np.stack([-reach, reach])
    above, below = value - low, high - value
    with np.errstate(all="ignore"):
        logits = np.log(above / below) + steps * (1 / above + 1 / below)
        return np.select(
            [reach == 0, np.isfinite(above + below), np.isfinite(above), np.isfinite(below)],
            [
                value,
                low + (high - low) * scipy.special.expit(logits),
                low + above * np.exp(steps / above),
                high - below * np.exp(-steps / below),
            ],
            value + steps,
        )
