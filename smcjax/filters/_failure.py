"""Find out why a run gave NaN, by calling the model outside compiled code at the step where it began."""

from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.distributions._base import Distribution
from smcjax.distributions._diffuse import made_proper
from smcjax.filters._states import FilterState
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, draw_each

_NUM_PROBES = 4096
_ADVICE = (
    "Look for a negative scale or rate, the log or root of a negative number, an overflow, or NaN inputs."
)


def first_nan(*series: PyTree) -> int | None:
    """The first row at which any leaf holds NaN."""
    rows = [np.isnan(np.asarray(leaf)).reshape(len(leaf), -1).any(axis=1) for leaf in jax.tree.leaves(series)]
    found = np.flatnonzero(np.any(rows, axis=0))
    return int(found[0]) if len(found) else None


def explain_nan(model: Model, state: FilterState, y: PyTree, u: PyTree) -> NoReturn:
    """Raise an error about the step that follows `state`."""
    if y is not None:
        state._explain_nan(model, u)
    step = int(state.step)
    keys = jax.random.split(jax.random.key(0), 2)
    # An entry that is still flat has no draws.
    parents = jax.tree.map(jnp.nan_to_num, state.sample(keys[0], _NUM_PROBES))
    method = "initial" if step == 0 else "transition"

    def prior(parent: PyTree, u: PyTree = u) -> Distribution:
        return _layout.call(model, method, parent, u) if step else made_proper(_layout.call(model, method))

    # While u is traced, a distribution gives NaN rather than an error of its own that names no step.
    children, log_validity = jax.jit(lambda u: draw_each(lambda x: prior(x, u), keys[1], parents))(u)
    broken = jax.vmap(_trees.has_nan)((children, log_validity))
    if broken.any():
        _blame(model, method, step, prior, _trees.take(parents, jnp.argmax(broken)))

    def observation(x: PyTree, u: PyTree = u) -> Distribution:
        return _layout.call(model, "observation", x, u)

    def probe(u: PyTree) -> Array:
        if y is None:
            draws = draw_each(lambda x: observation(x, u), keys[1], children)
            return jax.vmap(lambda draw: _trees.flatten(draw).sum())(draws)
        return jax.vmap(BoundModel(model, u).at(state.step, y, u).log_likelihood)(children)

    log_likelihoods = jax.jit(probe)(u)
    broken = jnp.isnan(log_likelihoods) | (log_likelihoods == jnp.inf)
    if broken.any():
        note = ""
        if y is not None and _trees.has_nan(y):
            note = (
                " Some entries are missing at this step, and neither an sj.Potential nor a multivariate "
                "distribution from another library can leave them out: use sj.MultivariateNormal or "
                "sj.Product."
            )
        _blame(model, "observation", step, observation, _trees.take(children, jnp.argmax(broken)), note)
    raise ValueError(
        f"NaN arose at step {step} of {type(model).__name__}, though typical states of the model give none. "
        f"{_ADVICE} A proposal of your own must cope with missing entries, and needs a transition with a "
        "density: write a part with no noise as sj.Deterministic, in both. A resampler of your own must give "
        "indices in range. A Kalman filter needs finite moments, and some noise in each observed entry."
    )


def _blame(
    model: Model,
    method: str,
    step: int,
    distribution_at: Callable[[PyTree], Distribution],
    x: PyTree,
    note: str = "",
) -> NoReturn:
    cause = _ADVICE
    try:
        # With concrete arguments the distribution checks them itself.
        distribution = distribution_at(x)
        if not np.all(distribution.is_valid):
            distribution.sample(jax.random.key(0))  # a count that does not fit is refused only when drawn
        if not np.all(distribution.has_density) and method == "observation":
            cause = "The distribution has no density: give every observed entry some noise, or use sj.Kalman."
    except ValueError as error:
        cause = f"{error} {_ADVICE}"
    with np.printoptions(threshold=8, precision=4):
        at = "" if method == "initial" else f", at x = {jax.tree.map(lambda leaf: str(np.asarray(leaf)), x)}"
    raise ValueError(f"{type(model).__name__}.{method} gave NaN at step {step}{at}. {cause}{note}")
