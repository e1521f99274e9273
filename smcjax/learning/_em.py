"""Expectation maximisation (Dempster, Laird and Rubin 1977) for any model with a transition density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import _random, _trees
from smcjax._checks import check_count, is_concrete
from smcjax._target import BoundModel
from smcjax.filters._kalman import GaussianFilter
from smcjax.learning._ascent import Fitter, Outcome, Progress, Step, ascend
from smcjax.learning._problem import Problem
from smcjax.learning._scoring import maximise
from smcjax.smoothing import _gaussian, _particle
from smcjax.smoothing._smooth import require_smoother

__all__ = ["EM"]


class EM(Fitter):
    """Expectation maximisation: `sj.fit(..., optimizer=sj.EM())`.

    With `sj.Kalman` on a linear Gaussian model the expectation is exact, and the likelihood never falls.
    With particles it is a mean over `num_paths` paths drawn backwards. The maximisation is numerical, so
    the model needs no formulas of its own; but its transition needs a density, on a fixed support.
    """

    num_paths: int = eqx.field(static=True)

    def __init__(self, *, num_paths: int = 100) -> None:
        self.num_paths = check_count("num_paths", num_paths)

    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Outcome:
        require_smoother(problem.method)
        bound = BoundModel(problem.template, u := _trees.take(problem.inputs, min(1, problem.num_rows - 1)))
        prior = bound.call("transition", _trees.zeros(bound.state_layout), u)
        if not prior.has_fixed_support or (is_concrete(prior.has_density) and not prior.has_density):
            raise ValueError(
                f"EM needs a density on a fixed support, and {type(problem.template).__name__}.transition "
                "has none. Leave out optimizer=, to fit by gradient ascent."
            )
        update, is_random = _Update(problem, self.num_paths), problem.method.is_random
        return ascend(
            update,
            start,
            None,
            key,
            max_iterations=max_iterations or 2000,
            is_random=is_random,
            progress=progress,
        )


class _Update(eqx.Module):
    problem: Problem
    num_paths: int = eqx.field(static=True)

    def __call__(self, coordinates: Array, carry: None, key: Array) -> Step:
        problem = self.problem
        filter_key, path_key = _random.split(key)
        filtered = problem.filter(coordinates, filter_key, history=True)
        pairs = self._pairs(self._bind(coordinates), filtered.history, path_key)
        steps = filtered.history.step - 1

        def expected_terms(point: Array, key: Array) -> Array:
            terms = _particle.log_joint_terms(
                self._bind(point), steps, *pairs, problem.observations, problem.inputs
            )
            return terms.mean(axis=1)

        best = maximise(
            expected_terms,
            coordinates,
            key,
            num_terms=problem.num_rows,
            is_constrained=problem.space.is_constrained,
            is_random=False,
            max_iterations=30,
        )
        assert filtered.log_likelihood_increments is not None
        change = jnp.where(jnp.isfinite(best.value), best.coordinates - coordinates, jnp.nan)
        return Step(filtered.log_likelihood_increments.sum(), change, best.coordinates, None)

    def _bind(self, coordinates: Array) -> BoundModel:
        return BoundModel(self.problem.model(coordinates), _trees.take(self.problem.inputs, 0))

    def _pairs(self, bound: BoundModel, history: Any, key: Array) -> tuple[PyTree, PyTree]:
        """(T, M, ...) equally weighted values of (x_{t-1}, x_t) under the smoother."""
        method, inputs = self.problem.method, self.problem.inputs
        if not isinstance(method, GaussianFilter):
            paths = _particle.sample_paths(bound, history, inputs, key, self.num_paths)
            return jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), paths), paths
        period = bound.at(history.step[0], None, _trees.take(inputs, 0)).period
        parents, children = _gaussian.cubature_pairs(
            _gaussian.backward_kernels(method, bound, history, inputs), period
        )
        return _trees.unflatten(parents, bound.state_layout), _trees.unflatten(children, bound.state_layout)
