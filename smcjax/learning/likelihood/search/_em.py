"""Expectation maximisation (Dempster, Laird and Rubin 1977) for any model with a transition density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, is_concrete
from smcjax.filters._capabilities import Capability, can
from smcjax.filters._method import series_key
from smcjax.filters._smooth import run_smoother
from smcjax.filters.particle._smoother import consecutive, log_joint_terms
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._ascent import Ascent, Fitter, Progress, Step, ascend
from smcjax.learning.likelihood.search._bhhh import maximise
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel

__all__ = ["EM"]


class EM(Fitter):
    """Expectation maximisation (EM; Dempster, Laird and Rubin 1977), as the `optimizer` of `sj.fit`.

    With `sj.Kalman` on a linear Gaussian model the E-step is exact, and the likelihood never falls. With
    particles it is Monte Carlo EM. The M-step is numerical, so the model needs no formulas of its own; but
    its transition needs a density, on a fixed support.

    Args:
        num_paths: How many paths, drawn by FFBS, the E-step averages over with particles.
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
    ) -> Ascent:
        bound = BoundModel(
            problem.template, u := _trees.take(problem.series.inputs, min(1, problem.num_rows - 1))
        )
        prior = bound.call("transition", _trees.zeros(bound.state_layout), u)
        if not prior.has_fixed_support or (is_concrete(prior.has_density) and not prior.has_density):
            raise ValueError(
                f"EM needs a density on a fixed support, and {type(problem.template).__name__}.transition "
                "has none: a simulator or an sj.Deterministic part rules that out. Leave out optimizer=, to "
                "fit by gradient ascent."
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
        increments, pairs, weights = self._expect(
            problem.model(coordinates), problem.series, *_random.split(key)
        )

        def expected_terms(point: Array, key: Array) -> tuple[Array, None]:
            bound = BoundModel(problem.model(point), _trees.take(problem.series.inputs, 0))
            terms = log_joint_terms(bound, problem.series, *pairs)
            return terms.mean(axis=1) if weights is None else jnp.sum(weights * terms, axis=1), None

        best = maximise(
            expected_terms,
            coordinates,
            key,
            num_terms=problem.num_rows,
            is_constrained=problem.space.is_constrained,
            is_random=False,
            max_iterations=30,
        )
        change = jnp.where(jnp.isfinite(best.value), best.coordinates - coordinates, jnp.nan)
        return Step(increments.sum(), change, best.coordinates, None)

    def _expect(
        self, model: Model, series: Series, filter_key: Any, path_key: Any
    ) -> tuple[Array, tuple[PyTree, PyTree], Array | None]:
        """The (T,) terms of the log-likelihood, (T, M, ...) smoothed (x_{t-1}, x_t), and any weights."""
        method = self.problem.method
        if series._lengths is not None and not can(method, Capability.JOINED_SERIES, "run", "smooth"):
            parts = [
                self._expect(model, one, series_key(filter_key, at), series_key(path_key, at))
                for at, one in enumerate(series._parts())
            ]
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        filtered, smoothed = run_smoother(
            model, method, series, filter_key, path_key, num_paths=self.num_paths
        )
        if smoothed.pairs is None and smoothed.paths is None:
            raise TypeError(
                f"EM needs paths or pairs, and {type(method).__name__}.smooth gives neither. Add one."
            )
        assert filtered.log_likelihood_increments is not None
        pairs = smoothed.pairs or consecutive(smoothed.paths)
        return filtered.log_likelihood_increments, pairs, smoothed.pair_weights
