"""Optimal assignment in which a row may go without a column."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from optax.assignment import hungarian_algorithm

from smcjax._numerics._checks import check_values
from smcjax._numerics._settings import verb
from smcjax._numerics._trees import as_float


@verb
def assign(costs: ArrayLike, *, miss_cost: ArrayLike = jnp.inf) -> Array:
    """Minimum-cost linear assignment, by the Hungarian algorithm (Kuhn 1955).

    Args:
        costs: (rows, columns). A cost that is not finite forbids its pair.
        miss_cost: One number, paid by each row that is left out. Infinity leaves out as few as possible.

    Returns:
        (rows,) integers: the column of each row, or -1. No column serves two rows.
    """
    check_values("miss_cost", miss_cost, lambda cost: cost > -jnp.inf, "a number or infinity")
    costs, miss_cost = as_float(costs), as_float(miss_cost)
    if costs.ndim != 2 or miss_cost.ndim != 0:
        raise ValueError(
            f"costs must have shape (rows, columns) and miss_cost must be one number, but their shapes are "
            f"{costs.shape} and {miss_cost.shape}. Use jax.vmap for a batch."
        )
    if costs.size == 0:
        return jnp.full(len(costs), -1, jnp.int32)
    return _assign(*jax.lax.stop_gradient((costs, miss_cost)))


@jax.jit
def _assign(costs: Array, miss_cost: Array) -> Array:
    allowed = jnp.isfinite(costs) & (costs <= miss_cost)
    least = costs.min(where=allowed, initial=jnp.inf)
    excess = jnp.where(allowed, costs - least, 0.0)
    # No set of pairs costs this much, so a dearer miss would change nothing but the rounding.
    prohibitive = 2 * excess.max(axis=1).sum()
    miss = jnp.minimum(miss_cost - least, jnp.where(prohibitive > 0, prohibitive, 1.0))
    # A forbidden pair costs as much as a miss and is read as one, so no spare columns are needed.
    rows, columns = hungarian_algorithm(jnp.where(allowed, excess, jnp.where(allowed.any(), miss, 0.0)))
    chosen = jnp.where(allowed[rows, columns], columns, -1).astype(jnp.int32)
    return jnp.full(len(costs), -1, jnp.int32).at[rows].set(chosen)
