"""Judge a policy on a long fresh run: its cost, and whether that cost exists at all."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smcjax.control._loops import ClosedLoop, Stage
from smcjax.control._world import mean_and_error

# A random walk's squared distance grows by 7/3 from the second quarter of a run to the last.
_DRIFT = 1.5
_EXPLOSION = 100.0
_FEWEST_PATHS = 4.0


class Verdict(NamedTuple):
    """`cost` means nothing if the plant has `diverged` or the cost is `infinite`."""

    cost: Array
    standard_error: Array
    diverged: Array
    infinite: Array
    correlation: Array  # of the cost with itself half a window later


def judge(
    loop: ClosedLoop, policy: Any, key: Array, *, risk: Array | None, discount: Array | None, num_steps: int
) -> Verdict:
    """Run the loop as the plant would, and again weighted by the risk, if there is one."""
    length = max(1024, num_steps if discount is not None else 32 * num_steps)

    def run(risk: Array) -> Stage:
        return loop.run(policy, risk, loop.start(policy), key, length)[1]

    stages = lax.map(run, jnp.zeros(1) if risk is None else jnp.stack([jnp.zeros(()), risk]))
    paths = stages.path_costs[0]
    _, early, _, late = (jnp.abs(quarter).mean() for quarter in jnp.array_split(paths, 4))
    # Discounting keeps the cost of a slow drift finite.
    diverged = ~jnp.isfinite(late) | ~(late <= (_DRIFT if discount is None else _EXPLOSION) * early)
    no = jnp.array(False)
    if discount is not None:
        totals = jnp.sum(discount ** jnp.arange(length)[:, None] * paths, axis=0)
        return Verdict(*mean_and_error(totals), diverged, no, jnp.zeros(()))

    settled, rounding = paths[length // 4 :], 1e-5 * jnp.abs(paths).mean()
    centred, lag = settled - settled.mean(), num_steps // 2
    correlation = jnp.mean(centred[lag:] * centred[:-lag]) / (jnp.mean(centred**2) + rounding**2)
    correlation = jnp.where(rounding > 0, correlation, 0.0)
    if risk is None:
        return Verdict(*mean_and_error(settled.mean(axis=0)), diverged, no, correlation)

    # N particles always give a finite cost. If the true one is finite, their estimate is about as steady as
    # the mean of N paths. If not, the few paths that happen to lead carry it, and it is as erratic as one.
    weighted = _block_means(stages.cost[1, length // 4 :], num_steps)
    fewest = min(_FEWEST_PATHS, paths.shape[1] / 4)
    steady = math.sqrt(fewest) * weighted.std() <= _block_means(settled, num_steps).std() + rounding
    infinite = ~jnp.isfinite(weighted).all() | ((risk > 0) & ~steady)
    return Verdict(*mean_and_error(weighted.ravel()), diverged, infinite, correlation)


def _block_means(series: Array, size: int) -> Array:
    count = len(series) // size
    return series[: count * size].reshape(count, size, -1).mean(axis=1)
