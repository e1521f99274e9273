"""Checks of a method, a proposal and a resampler, against a filter that is exact on the model."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._settings import verb
from smcjax._testing._assertions import require, require_mean
from smcjax._testing._reference import (
    CENTRE,
    Answers,
    Moments,
    Reference,
    reference_answers,
    reference_series,
)
from smcjax.diagnostics import residuals
from smcjax.filters import (
    FilterState,
    GaussianState,
    Kalman,
    Method,
    ParticleFilter,
    filter,
    log_likelihood,
    smooth,
)
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel
from smcjax.resampling._base import as_resampler

# The bias allowed by default: to a method that has no excuse but rounding, and to any other.
_EXACT_TOLERANCE, _TOLERANCE = 0.003, 0.1
# The share of a cloud's variance that a resampler must keep. Seven independent draws keep 6 / 7.
_MIN_VARIANCE_KEPT = 0.4


@verb
def check_method(
    method: Method,
    *,
    model: Model | None = None,
    observations: Any = None,
    inputs: Any = None,
    exact: Method | None = None,
    num_runs: int = 32,
    tolerance: float | None = None,
    gradient: bool | None = None,
) -> None:
    """Check a method's estimates against exact ones, and that it keeps the promises of every method.

    It must run under `jit` and `vmap`, compile once, repeat itself for one key, and give the same run when it
    is resumed. Its means, variances and likelihood must be right, and so must its smoother and its
    predictions of the observations, if it has them.

    Args:
        method: The method.
        model: By default a 2-D linear Gaussian one, with inputs, a missing entry and a missing step.
        observations: A short (T, ...) series, if `model` is given.
        inputs: Its (T, ...) inputs.
        exact: A method that is exact on the model. By default `sj.Kalman()`.
        num_runs: The independent runs that measure a random method's noise.
        tolerance: The bias allowed beyond that noise: in posterior standard deviations for a mean, in nats
            for the log-likelihood, and twice this share of a variance or of the score. By default 0.1; but
            0.003 for a method that draws no random numbers, if no `exact` is given, since on a linear
            Gaussian model such a method is usually exact.
        gradient: Whether to check the score. Do so before you fit with the method. By default it is checked
            on the default model, if the method draws no random numbers and can be differentiated.
    """
    if (model is None) != (observations is None):
        raise TypeError("check_method takes both a model and its observations, or neither.")
    model, series = (
        (Reference(), reference_series())
        if model is None
        else (model, Series._read(model, observations, inputs))
    )
    name = type(method).__name__
    keys = jax.random.split(jax.random.key(0), num_runs if method.is_random else 1)
    if tolerance is None:
        tolerance = _TOLERANCE if method.is_random or exact is not None else _EXACT_TOLERANCE
    smooths = type(method).smooth is not Method.smooth and (
        method.has_genealogy or not isinstance(method, ParticleFilter)
    )
    predicts = type(method).predict_observation is not Method.predict_observation

    def runs(compute: Any, method: Method = method, keys: Array = keys) -> Any:
        def one(key: Array) -> Any:
            return compute(model, series.observations, method, key=key, inputs=series.inputs)

        return eqx.filter_jit(jax.vmap(one))(keys)

    if observations is None and exact is None:
        wanted = reference_answers()
    else:
        run_exactly = functools.partial(runs, method=exact or Kalman(), keys=keys[:1])
        wanted = _answers_of(run_exactly, smooths=smooths, predicts=predicts, differentiates=bool(gradient))

    found = _run_and_resume(method, model, series, keys) if method.has_filter else runs(smooth)
    if method.has_filter:
        _compare(found, wanted.filtering, f"{name}'s filtering", tolerance)
        _check_covariance(found.history, wanted.filtering, name, tolerance)
    if method.has_likelihood:
        # The likelihood is what is unbiased, and its logarithm is not.
        ratios = np.exp(np.asarray(found.log_likelihood, float) - wanted.log_likelihood)
        require_mean(ratios, 1.0, f"{name}'s likelihood, over the exact one,", tolerance)
        require(
            abs(np.log(ratios.mean())) < 1, f"{name}'s likelihood is {ratios.mean():.3g} times the exact one."
        )
    if smooths and wanted.smoothing is not None:
        smoothed = runs(smooth) if method.has_filter else found
        _compare(smoothed, wanted.smoothing, f"{name}'s smoothing", tolerance)
    if predicts and wanted.residuals is not None:
        require_mean(np.nan_to_num(_rows(runs(residuals))), wanted.residuals, f"{name}'s residual", tolerance)
    is_expected = gradient is None and method.has_likelihood and not method.is_random
    if (gradient or is_expected) and wanted.score is not None:
        try:
            scores = runs(_score)
        except (TypeError, ValueError, NotImplementedError):
            if gradient:
                raise
            return  # a method that refuses to be differentiated misleads nobody
        # A small entry is held to its own size, or it could be lost unnoticed beside a large one.
        sizes = np.maximum(np.abs(wanted.score), np.abs(wanted.score).max() / 10)
        require_mean(scores, wanted.score, f"{name}'s score", 2 * tolerance * sizes)


def _score(model: Model, *arguments: Any, **options: Any) -> Array:
    return _trees.flatten(eqx.filter_grad(log_likelihood)(model, *arguments, **options))


def _answers_of(run: Callable[[Any], Any], *, smooths: bool, predicts: bool, differentiates: bool) -> Answers:
    """Those that are asked for, from a function that gives a batch of one run of a verb."""

    def moments(result: Any) -> Moments:
        return Moments(_rows(result.mean)[0], _rows(result.variance)[0])

    filtered = run(filter)
    return Answers(
        log_likelihood=None if filtered.log_likelihood is None else float(filtered.log_likelihood[0]),
        filtering=moments(filtered),
        smoothing=moments(run(smooth)) if smooths else None,
        residuals=np.nan_to_num(_rows(run(residuals)))[0] if predicts else None,
        score=np.asarray(run(_score)[0]) if differentiates else None,
    )


def _check_covariance(history: FilterState, wanted: Moments, name: str, tolerance: float) -> None:
    """Forecasts and smoothers read a Gaussian state's factor, whatever variance the method reports."""
    if not isinstance(history, GaussianState) or wanted.covariance is None:
        return
    factors, deviations = np.asarray(history.factor, float), np.sqrt(wanted.variance)
    require_mean(
        factors @ factors.swapaxes(-1, -2),
        wanted.covariance,
        f"The covariance of {name}'s state, its factor times that factor's transpose,",
        2 * tolerance * deviations[:, :, None] * deviations[:, None, :],
    )


def check_proposal(proposal: Any, *, num_particles: int = 1000, **options: Any) -> None:
    """`check_method` on a particle filter with this proposal.

    Args:
        proposal: An `sj.proposals.Proposal`, or a function `(model, x, y, u)`.
        num_particles: For the filter.
        **options: Those of `check_method`, such as the `model` that the proposal is written for.
    """
    check_method(ParticleFilter(num_particles, proposal=proposal), **options)


@verb
def check_resampler(resampler: Any, *, num_runs: int = 4000) -> None:
    """Check that a resampler is unbiased: on average, a particle's copies have its weight between them.

    One that makes new particles need only keep the weighted mean. Either kind must also keep most of the
    cloud's variance.

    Args:
        resampler: An `sj.resampling.Resampler`, or a function `(key, weights, num_samples)`.
        num_runs: More detect a smaller bias.
    """
    own, name = as_resampler(resampler), getattr(resampler, "__name__", type(resampler).__name__)
    weights = np.array([0.31, 0.0, 0.02, 0.17, 0.003, 0.4, 0.097])
    particles = _trees.as_float(CENTRE + np.random.default_rng(0).normal(size=(len(weights), 2)))
    series = _trees.take(reference_series(), 1)
    target = BoundModel(Reference(), series.inputs).at(jnp.ones((), int), series.observations, series.inputs)

    def one(key: Array) -> tuple[PyTree, Array, Array]:
        return own._select(target, key, particles, jnp.log(weights), None)[:3]

    runs = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), num_runs))
    chosen, log_weights, ancestors = (np.asarray(part, float) for part in runs)
    require(log_weights < np.inf, f"{name} gave an index out of range, or a weight that is not finite.")
    shares, points = np.exp(log_weights)[..., None], np.asarray(particles, float)
    if own.has_genealogy:
        copies = np.sum(shares * (ancestors[..., None] == np.arange(len(weights))), axis=1)
        require_mean(copies, weights, f"The weight that {name} gives to a particle's copies", 1e-5)
    else:
        require_mean(
            np.sum(shares * chosen, axis=1), weights @ points, f"The weighted mean after {name}", 1e-3
        )

    # One draw, copied N times, is unbiased too.
    totals = np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    deviations = chosen - np.sum(shares * chosen, axis=1, keepdims=True) / totals
    kept = np.sum(shares * deviations**2) / num_runs / np.sum(weights @ (points - weights @ points) ** 2)
    require(
        kept >= _MIN_VARIANCE_KEPT,
        f"{name} keeps only {kept:.0%} of the cloud's variance, where independent draws keep 86%. Do its "
        "new particles share one ancestor?",
    )


def _run_and_resume(method: Method, model: Model, series: Series, keys: Array) -> Any:
    name, cut = type(method).__name__, series.num_steps // 2

    def runs(model: Model, states: PyTree, series: Series) -> Any:
        def one(key: Array, state: PyTree) -> Any:
            return filter(
                model, series.observations, method, key=key, inputs=series.inputs, state=state, history=True
            )

        return jax.vmap(one)(keys, states)

    chex.clear_trace_counter()
    compiled = eqx.filter_jit(chex.assert_max_traces(runs, n=1))
    fresh = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(keys)), method.init(model))
    whole = compiled(model, fresh, series)
    require(
        whole.failed_at == -1, f"{name} failed at step {whole.failed_at.max()}. Does it skip missing entries?"
    )
    require(
        _rows(compiled(model, fresh, series).mean) == _rows(whole.mean),
        f"{name} does not repeat itself for one key.",
    )
    # The rows that are rolled to the end only keep the shapes the same.
    rolled = jax.tree.map(lambda leaf: np.roll(leaf, -cut, axis=0), series)
    resumed = compiled(model, jax.tree.map(lambda leaf: leaf[:, cut - 1], whole.history), rolled)
    require(
        np.allclose(
            _rows(resumed.mean)[:, : series.num_steps - cut], _rows(whole.mean)[:, cut:], rtol=1e-5, atol=1e-5
        ),
        f"{name} gives another run when it is resumed. Keep all that it remembers in its state.",
    )
    return whole


def _compare(found: Any, wanted: Moments, what: str, tolerance: float) -> None:
    means, variances, deviation = _rows(found.mean), _rows(found.variance), np.sqrt(wanted.variance)
    require(
        means.std(axis=0) <= deviation + 1e-6, f"{what} means are too noisy to check. Use more particles."
    )
    require_mean(means, wanted.mean, f"{what} mean", tolerance * deviation)
    require_mean(variances, wanted.variance, f"{what} variance", 2 * tolerance * wanted.variance)


def _rows(tree: PyTree) -> np.ndarray:
    """(run, time, d) flat entries."""
    return np.asarray(jax.vmap(jax.vmap(_trees.flatten))(tree), float)
