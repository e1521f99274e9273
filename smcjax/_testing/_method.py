"""Checks of a method, a proposal and a resampler, against a filter that is exact on the model."""

from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul
from smcjax._numerics._settings import verb
from smcjax._testing._assertions import require, require_mean
from smcjax.diagnostics import residuals
from smcjax.distributions import MultivariateNormal, Normal
from smcjax.filters import Kalman, Method, ParticleFilter, filter, log_likelihood, smooth
from smcjax.model._model import Model
from smcjax.model._parameters import positive, real
from smcjax.model._series import Series
from smcjax.model._target import BoundModel
from smcjax.resampling._base import as_resampler

_CENTRE = (100.0, -20.0)


class Reference(Model):
    """Linear and Gaussian, but far from zero, with correlated noise and a matrix that the inputs change."""

    damping: Array = real(default=0.8)
    scale: Array = positive(default=0.9)

    def initial(self) -> Any:
        return MultivariateNormal(jnp.array(_CENTRE) + 1.5, jnp.array([[2.0, 0.6], [0.6, 1.0]]))

    def transition(self, x: Array, u: Array) -> Any:
        centre, matrix = jnp.array(_CENTRE), jnp.array([[self.damping, u], [-0.1, 0.7]])
        return MultivariateNormal(centre + matmul(matrix, x - centre), jnp.array([[0.5, 0.2], [0.2, 0.3]]))

    def observation(self, x: Array, u: Array) -> Any:
        return Normal(x + u, self.scale)


def _reference_series() -> Series:
    offsets = np.array([[2.4, 0.7], [0.9, np.nan], [-0.5, 1.9], [np.nan, np.nan], [2.1, 0.3], [0.8, -1.0]])
    return Series._read(Reference(), np.array(_CENTRE) + offsets, np.array([0.3, -0.4, 0.5, 0.1, -0.2, 0.6]))


@verb
def check_method(
    method: Method,
    *,
    model: Model | None = None,
    observations: Any = None,
    inputs: Any = None,
    exact: Method | None = None,
    num_runs: int = 32,
    tolerance: float = 0.1,
    gradient: bool = False,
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
            for the log-likelihood, and twice this share of a variance or of the score.
        gradient: Check the score too. Do so before you fit with the method.
    """
    if (model is None) != (observations is None):
        raise TypeError("check_method takes both a model and its observations, or neither.")
    model, series = (
        (Reference(), _reference_series())
        if model is None
        else (model, Series._read(model, observations, inputs))
    )
    exact, name = Kalman() if exact is None else exact, type(method).__name__
    keys = jax.random.split(jax.random.key(0), num_runs if method.is_random else 1)

    def answers(method: Method, compute: Any, keys: Array, model: Model = model) -> Any:
        def one(key: Array) -> Any:
            return compute(model, series.observations, method, key=key, inputs=series.inputs)

        return eqx.filter_jit(jax.vmap(one))(keys)

    found = (
        _run_and_resume(method, model, series, keys) if method.has_filter else answers(method, smooth, keys)
    )
    wanted = answers(exact, filter, keys[:1])
    if method.has_filter:
        _compare(found, wanted, f"{name}'s filtering", tolerance)
    if method.has_likelihood:
        # The likelihood is what is unbiased, and its logarithm is not.
        ratios = np.exp(np.asarray(found.log_likelihood - wanted.log_likelihood[0], float))
        require_mean(ratios, 1.0, f"{name}'s likelihood, over the exact one,", tolerance)
        require(
            abs(np.log(ratios.mean())) < 1, f"{name}'s likelihood is {ratios.mean():.3g} times the exact one."
        )
    if type(method).smooth is not Method.smooth and (
        method.has_genealogy or not isinstance(method, ParticleFilter)
    ):
        _compare(
            answers(method, smooth, keys), answers(exact, smooth, keys[:1]), f"{name}'s smoothing", tolerance
        )
    if type(method).predict_observation is not Method.predict_observation:
        scores, right = (
            np.nan_to_num(_rows(answers(one, residuals, own)))
            for one, own in ((method, keys), (exact, keys[:1]))
        )
        require_mean(scores, right[0], f"{name}'s residual", tolerance)
    if gradient:

        def score(model: Model, *arguments: Any, **options: Any) -> Array:
            return _trees.flatten(eqx.filter_grad(log_likelihood)(model, *arguments, **options))

        right = answers(exact, score, keys[:1])[0]
        require_mean(
            answers(method, score, keys), right, f"{name}'s score", 2 * tolerance * np.abs(right).max()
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

    One that makes new particles need only keep the weighted mean.

    Args:
        resampler: An `sj.resampling.Resampler`, or a function `(key, weights, num_samples)`.
        num_runs: More detect a smaller bias.
    """
    own, name = as_resampler(resampler), getattr(resampler, "__name__", type(resampler).__name__)
    weights = np.array([0.31, 0.0, 0.02, 0.17, 0.003, 0.4, 0.097])
    particles = _trees.as_float(np.array(_CENTRE) + np.random.default_rng(0).normal(size=(len(weights), 2)))
    series = _trees.take(_reference_series(), 1)
    target = BoundModel(Reference(), series.inputs).at(jnp.ones((), int), series.observations, series.inputs)

    def one(key: Array) -> tuple[Array, Array]:
        chosen, log_weights, ancestors, _ = own._select(target, key, particles, jnp.log(weights), None)
        if own.has_genealogy:
            return jnp.zeros(len(weights)).at[ancestors].add(jnp.exp(log_weights)), log_weights
        return matmul(jnp.exp(log_weights), chosen), log_weights

    found, log_weights = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), num_runs))
    require(log_weights < np.inf, f"{name} gave an index out of range, or a weight that is not finite.")
    if own.has_genealogy:
        require_mean(found, weights, f"The weight that {name} gives to a particle's copies", 1e-5)
    else:
        require_mean(found, weights @ np.asarray(particles), f"The weighted mean after {name}", 1e-3)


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


def _compare(found: Any, wanted: Any, what: str, tolerance: float) -> None:
    means, variances, mean, variance = map(_rows, (found.mean, found.variance, wanted.mean, wanted.variance))
    deviation = np.sqrt(variance[0])
    require(
        means.std(axis=0) <= deviation + 1e-6, f"{what} means are too noisy to check. Use more particles."
    )
    require_mean(means, mean[0], f"{what} mean", tolerance * deviation)
    require_mean(variances, variance[0], f"{what} variance", 2 * tolerance * variance[0])


def _rows(tree: PyTree) -> np.ndarray:
    """(run, time, d) flat entries."""
    return np.asarray(jax.vmap(jax.vmap(_trees.flatten))(tree), float)
