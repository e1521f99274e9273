"""Judge a policy on a long fresh run: its cost, and whether that cost exists at all."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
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
    """Run the loop as it is; then, if the cost needs it, weighted by the risk or in episodes."""
    num_windows = max(32 if discount is None else 8, math.ceil(1024 / num_steps))
    keys, start = jax.random.split(key, num_windows), loop.start(policy)

    def run(settings: tuple[Array, Array]) -> Stage:
        risk, restarts = settings

        def window(state: PyTree, key: Array) -> tuple[PyTree, Stage]:
            return loop.run(policy, risk, _trees.select(restarts, start, state), key, num_steps)

        return lax.scan(window, start, keys)[1]

    is_second = jnp.arange(1 if risk is None and discount is None else 2) == 1
    stages = lax.map(
        run, (is_second * _trees.as_float(0 if risk is None else risk), is_second & (risk is None))
    )
    paths, no = stages.path_costs[0], jnp.array(False)  # (window, step, path)
    _, early, _, late = (jnp.abs(quarter).mean() for quarter in jnp.array_split(paths, 4))
    # Discounting keeps the cost of a slow drift finite.
    diverged = ~jnp.isfinite(late) | ~(late <= (_DRIFT if discount is None else _EXPLOSION) * early)
    if discount is not None:
        totals = jnp.sum(discount ** jnp.arange(num_steps)[None, :, None] * stages.cost[1], axis=1)
        return Verdict(*mean_and_error(totals.ravel()), diverged, no, jnp.zeros(()))

    settled, rounding = paths[num_windows // 4 :], 1e-5 * jnp.abs(paths).mean()
    centred, lag = settled - settled.mean(), num_steps // 2
    covariance = jnp.mean(centred[:, lag:] * centred[:, :-lag])
    correlation = jnp.where(rounding > 0, covariance / (jnp.mean(centred**2) + rounding**2), 0.0)
    if risk is None:
        return Verdict(*mean_and_error(settled.mean(axis=(0, 1))), diverged, no, correlation)

    # N particles always give a finite cost. If the true one is finite, their estimate is about as steady as
    # the mean of N paths. If not, the few paths that happen to lead carry it, and it is as erratic as one.
    weighted = stages.cost[1, num_windows // 4 :].mean(axis=(1, 2))
    fewest = min(_FEWEST_PATHS, paths.shape[2] / 4)
    steady = math.sqrt(fewest) * weighted.std() <= settled.mean(axis=1).std() + rounding
    infinite = ~jnp.isfinite(weighted).all() | ((risk > 0) & ~steady)
    return Verdict(*mean_and_error(weighted), diverged, infinite, correlation)
