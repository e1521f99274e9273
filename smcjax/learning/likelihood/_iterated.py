"""Iterated filtering, which fits a model that can only be simulated.

Ionides, Nguyen, Atchadé, Stoev and King 2015, Inference for Dynamic and Latent Variable Models via Iterated,
Perturbed Bayes Maps (IF2).
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._checks import check_values, suggest
from smcjax.filters.particle._filter import require_plain
from smcjax.learning._problem import Problem
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood._ascent import Ascent, Fitter, Progress, Status
from smcjax.learning.likelihood._pattern_search import climb
from smcjax.learning.likelihood._swarm import belonging_to, filter_swarm

__all__ = ["IteratedFiltering"]

_NAME = "sj.IteratedFiltering"
_DEFAULT_SCALE = 0.5
_DRIFT_LIMIT = 3.0
_NOISE_LIMIT = 5.0


class IteratedFiltering(Fitter):
    """Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015), as `sj.fit`'s `optimizer`.

    It needs no transition density or gradient. The method is a plain `sj.ParticleFilter(n)`, which may have a
    proposal. Each particle carries its own parameters, which take a random walk through the series and are
    resampled with it. There are `max_iterations` passes, 100 by default.

    The fit has converged if, over the last third of the passes, no parameter drifts steadily and the
    log-likelihood's noise has an s.d. under 5; and if no clearly higher point lies along the principal axes
    of the path. Where one does, the fit moves there and looks again. The trace holds the perturbed model's
    log-likelihood, and the result the fitted model's. There are no standard errors.

    Args:
        scale: The s.d. of the walk over the whole first pass, in unconstrained coordinates. For an
            `sj.real()` parameter it is a share of the starting value, unless that is 0. A dict gives scales
            by name, which are never shares; the other parameters keep the default.
        cooling: The share of `scale` that is left at the last pass, above 0 and at most 1. The fall is
            geometric.
    """

    scale: Array | dict[str, Array]
    cooling: Array

    needs_gradient: ClassVar[bool] = False

    def __init__(self, *, scale: float | Mapping[str, float] = _DEFAULT_SCALE, cooling: float = 0.05) -> None:
        given = dict(scale) if isinstance(scale, Mapping) else scale
        check_values("scale", jax.tree.leaves(given), lambda s: np.isfinite(s) & (s > 0), "positive")
        check_values("cooling", cooling, lambda share: (share > 0) & (share <= 1), "above 0 and at most 1")
        self.scale, self.cooling = jax.tree.map(_trees.as_float, (given, cooling))

    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Ascent:
        count = require_plain(problem.method, _NAME).num_particles
        scales = self._scales(problem.space, start)
        scales = scales if problem.held is None else jnp.where(jnp.isnan(problem.held), scales, 0.0)

        def step(carry: tuple[Ascent, Array]) -> tuple[Ascent, Array]:
            outcome, swarm = _iterate(problem, scales, self.cooling, key, *carry)
            outcome.report(progress)
            return outcome, swarm

        carry = Ascent.start(start, max_iterations or 100), jnp.broadcast_to(start, (count, len(start)))
        outcome, _ = _loop.repeat(step, carry, until=lambda carry: carry[0].status != Status.RUNNING)
        answer, has_settled = _conclude(outcome)
        value = outcome.value
        if outcome.path.shape[1]:
            found = climb(problem, answer, outcome.path[len(outcome.path) // 3 :], _random.fold_in(key, 2))
            answer, value, has_settled = found.point, found.value, has_settled & found.is_settled
        status = jnp.where(has_settled, Status.CONVERGED, outcome.status)
        is_broken = (outcome.status == Status.NOT_FINITE) | ~jnp.isfinite(value)
        return outcome._replace(
            coordinates=answer, value=value, status=jnp.where(is_broken, Status.NOT_FINITE, status)
        )

    def _scales(self, space: ParameterSpace, start: Array) -> Array:
        units = jnp.where(space.is_constrained | (start == 0), 1.0, jnp.abs(start))
        if not isinstance(self.scale, dict):
            return self.scale * units
        scales = _DEFAULT_SCALE * units
        for name, scale in self.scale.items():
            if not belonging_to(name, space).any():
                known = {own.split("[")[0] for own in space.names}
                raise ValueError(f"scale names {name!r}, which is no free parameter. {suggest(name, known)}")
            scales = jnp.where(belonging_to(name, space), scale, scales)
        return scales


@eqx.filter_jit
def _iterate(
    problem: Problem, scales: Array, cooling: Array, key: Array, outcome: Ascent, swarm: Array
) -> tuple[Ascent, Array]:
    scales *= cooling ** (outcome.num_iterations / max(len(outcome.values) - 1, 1))
    pass_key = _random.fold_in(_random.fold_in(key, 1), outcome.num_iterations)
    swarm, value = filter_swarm(problem, require_plain(problem.method, _NAME), scales, pass_key, swarm)
    # An impossible observation is common far from the maximum, so only NaN ends the run.
    is_broken = jnp.isnan(value)
    centre = jnp.where(is_broken, outcome.coordinates, swarm.mean(axis=0))
    return outcome.record(centre, value, outcome.coordinates, {Status.NOT_FINITE: is_broken}), swarm


@jax.jit
def _conclude(outcome: Ascent) -> tuple[Array, Array]:
    """The mean of the last tenth of the iterates, and whether the last third shows convergence."""
    num_iterations, size = outcome.path.shape
    if num_iterations <= 3 * _DRIFT_LIMIT**2 or size == 0:
        return outcome.coordinates, jnp.array(False)
    answer = outcome.path[-(num_iterations // 10) :].mean(axis=0)
    changes, gains = (
        jnp.diff(rows[-(num_iterations // 3) - 2 :], axis=0) for rows in (outcome.path, outcome.values)
    )
    has_drift = jnp.abs(changes.sum(axis=0)) > _DRIFT_LIMIT * jnp.linalg.norm(changes, axis=0)
    # A filter that has lost the data can hold the parameters still, far from any maximum.
    is_tracking = gains.std() < math.sqrt(2) * _NOISE_LIMIT
    return jnp.where(jnp.isnan(answer), outcome.coordinates, answer), is_tracking & ~has_drift.any()
