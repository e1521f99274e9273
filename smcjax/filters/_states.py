"""What a filter carries from one step to the next. A history is the same object with a time axis."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _sharding, _trees
from smcjax._numerics._checks import check_values
from smcjax._numerics._inheritance import withdraw_shortcuts
from smcjax._numerics._linalg import gram, matmul
from smcjax._numerics._settings import verb
from smcjax._numerics._spaces import Space, Span, as_space
from smcjax._numerics.cpu import filter_jit
from smcjax.resampling import _moments, _weights
from smcjax.resampling._draws import draw_rows, move_draws

_QUANTILE_DRAWS = 10_000


class Estimate(NamedTuple):
    """What one step reports.

    Attributes:
        log_likelihood_increment: log p(y_t | earlier y), a scalar; None if the method has no likelihood.
        mean: The filtering mean, shaped like the state.
        variance: The variance of each entry, shaped like the state. That of a rotation or a pose is of its
            tangent vector at the mean, and has that shape.
        ess: The effective sample size; None for a method with no weights.
        diagnostics: Arrays by name, with the same names and shapes at every step.
    """

    log_likelihood_increment: Array | None
    mean: PyTree
    variance: PyTree
    ess: Array | None = None
    diagnostics: dict[str, Array] = {}  # noqa: RUF012  # never changed in place


class FilterState(eqx.Module):
    """What a method carries from one step to the next. A subclass adds its arrays and writes `sample`.

    The verbs keep the three fields below. `Method.update` passes them on, most simply by `replace`.

    Attributes:
        step: How many observations have been taken in.
        log_likelihood: That of them all; None if the method has no likelihood.
        failed_at: The first step, from 0, whose observation was impossible; or -1.
    """

    step: Array = eqx.field(kw_only=True, default_factory=lambda: jnp.zeros((), jnp.int32))
    log_likelihood: Array | None = eqx.field(kw_only=True, default_factory=lambda: jnp.zeros(()))
    failed_at: Array = eqx.field(kw_only=True, default_factory=lambda: jnp.full((), -1, jnp.int32))
    _compensation: Array = eqx.field(kw_only=True, default_factory=lambda: jnp.zeros(()))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        withdraw_shortcuts(cls, FilterState, {"_weighted_sample": ("sample",)})

    @abc.abstractmethod
    def sample(self, key: Array, num_samples: int) -> PyTree:
        """Unweighted draws of the state, of shape (num_samples, ...).

        Real entries move with the parameters, so that averages over the draws can be differentiated once.
        From weighted particles that is consistent for any function of one entry, and for a function of
        several if the law is Gaussian. Integers have no derivative.

        Args:
            key: A JAX key.
            num_samples: How many to draw.
        """

    def _weighted_sample(self, key: Array, num_samples: int) -> tuple[PyTree, Array]:
        """The draws of `sample`, and log weights of zero that keep the derivative of the draws' chances.

        The draws then keep only their own derivative. A weighted mean of any function of them is consistent.
        """
        return self.sample(key, num_samples), jnp.zeros(num_samples)

    def _quantiles(self, levels: Array) -> PyTree:
        """Of one step, along a new leading axis."""
        draws = self.sample(jax.random.key(0), _QUANTILE_DRAWS)
        return jax.tree.map(lambda leaf: jnp.quantile(_trees.as_float(leaf), levels, axis=0), draws)

    @verb
    def quantiles(self, levels: ArrayLike) -> PyTree:
        """The quantiles of each entry of the state.

        Those of a subclass from outside the library are taken from 10,000 draws. The entries of a rotation
        or a pose have no quantiles, and get NaN.

        Args:
            levels: A probability from 0 to 1, or an array of them.

        Returns:
            Arrays of shape `(*levels, ...)`, or `(*levels, T, ...)` in a history.
        """
        check_values(
            "Each quantile level", levels, lambda level: (level >= 0) & (level <= 1), "between 0 and 1"
        )
        return _quantiles_of_each(self, _trees.as_float(levels))

    def replace(self, **changes: PyTree) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: The new values, by field name.
        """
        return dataclasses.replace(self, **changes)

    def _explain_nan(self, model: Any, u: PyTree) -> None:
        """Raise if the NaN of the next step has a cause that is peculiar to this kind of state."""

    def _with_totals_of(self, other: "FilterState") -> Self:
        return self.replace(
            **{field.name: getattr(other, field.name) for field in dataclasses.fields(FilterState)}
        )

    def _count(self, increment: Array | None, failed: Array) -> Self:
        """Add one step to the totals. Kahan's compensation keeps a float32 total from drifting."""
        total, compensation = None, self._compensation
        if increment is not None and self.log_likelihood is not None:
            addend = increment + compensation
            total = self.log_likelihood + addend
            compensation = lax.stop_gradient(
                jnp.where(jnp.isfinite(total), addend - (total - self.log_likelihood), 0.0)
            )
        failed_at = jnp.where(failed & (self.failed_at < 0), self.step, self.failed_at)
        return self.replace(
            step=self.step + 1, log_likelihood=total, failed_at=failed_at, _compensation=compensation
        )


@filter_jit
def _quantiles_of_each(state: FilterState, levels: Array) -> PyTree:
    leading = state.step.shape
    steps = jax.tree.map(lambda leaf: leaf.reshape((state.step.size, *leaf.shape[len(leading) :])), state)
    found = lax.map(lambda one: one._quantiles(levels.ravel()), steps)
    return jax.tree.map(
        lambda leaf: leaf.swapaxes(0, 1).reshape(levels.shape + leading + leaf.shape[2:]), found
    )


class ParticleState(FilterState):
    """Weighted particles. Start one with `placeholder`, and update it with `reweight`.

    Attributes:
        particles: (N, ...) states.
        log_weights: (N,) normalised log weights.
        ancestors: (N,) rows of the parents among the last step's particles.
        ess: The effective sample size.
        period: (d,) periods of the flat state; infinite where an entry is no angle, and -inf in a rotation
            or a pose.
        tuning: What a move or a kernel has learnt, such as its step size.
        step: As in `FilterState`.
        log_likelihood: As in `FilterState`.
        failed_at: As in `FilterState`.
    """

    particles: PyTree
    log_weights: Array
    ancestors: Array
    ess: Array
    period: Array
    tuning: PyTree = None

    @classmethod
    def placeholder(cls, layout: PyTree, count: int, **fields: PyTree) -> Self:
        """The state before any observation. Its particles are never read.

        Args:
            layout: One state's shapes and types, as `Method.start` gets them.
            count: The number N of particles.
            **fields: Other fields, such as `tuning` or those of a subclass.
        """
        return cls(
            particles=_trees.zeros(layout, (count,)),
            log_weights=jnp.zeros(count) - math.log(count),
            ancestors=jnp.arange(count, dtype=jnp.int32),
            ess=_trees.as_float(float(count)),
            period=jnp.zeros(_trees.size(layout)) + jnp.inf,
            **fields,
        )

    def sharded(self, mesh: Mesh | None) -> Self:
        """The state with its particles spread over devices.

        Args:
            mesh: The `mesh` attribute of an `sj.ParticleFilter`. None leaves the state as it is.
        """
        rows = {"particles": self.particles, "log_weights": self.log_weights, "ancestors": self.ancestors}
        return self if mesh is None else self.replace(**_sharding.shard(rows, mesh))

    def weigh(
        self,
        particles: PyTree,
        log_weights: Array,
        period: Space | Array | None,
        *,
        peak: Array | None = None,
    ) -> tuple[Self, Estimate]:
        """The state with new particles, and its estimate. The increment is the log of the total weight.

        Args:
            particles: (N, ...) new particles.
            log_weights: (N,) unnormalised log weights, not all -inf.
            period: `target.period`, so that angles get circular means.
            peak: The largest log weight, if it is known already.
        """
        weights, space = _weights.exponentiate(log_weights, peak), as_space(period)
        periods = self.period if space.periods is None else lax.stop_gradient(space.periods)
        if space.spans:
            periods = jnp.where(space.in_groups(len(periods)), -jnp.inf, periods)
        state = self.replace(
            particles=particles,
            log_weights=log_weights - weights.log_total,
            ess=lax.stop_gradient(weights.ess),
            period=periods,
        )
        mean, variance = _moments.moments(weights, particles, space)
        return state, Estimate(weights.log_total, mean, variance, weights.ess, {})

    def reweight(
        self,
        particles: PyTree,
        log_weights: Array,
        log_potentials: Array,
        period: Space | Array | None = None,
    ) -> tuple[Self, Estimate]:
        """The state whose particles have their weights multiplied by the potentials, and its estimate.

        If no weight is left, the increment is -inf, the ESS is 0 and the potentials are left out.

        Args:
            particles: (N, ...) new particles.
            log_weights: (N,) log weights, whose total weight is 1 on average.
            log_potentials: (N,) logs of the factors, usually `target.log_likelihood` at each particle.
            period: `target.period`, so that angles get circular means.
        """
        product = _weights.reweight(log_weights, log_potentials)
        state, estimate = self.weigh(particles, product.log_weights, period, peak=product.peak)
        increment, ess = product.report(*map(jnp.asarray, (estimate.log_likelihood_increment, estimate.ess)))
        return state, estimate._replace(log_likelihood_increment=increment, ess=ess)

    def sample(self, key: Array, num_samples: int) -> PyTree:
        moving = move_draws(self.particles, self.log_weights, self.period)
        return draw_rows(key, moving, self.log_weights, num_samples)[0]

    def _weighted_sample(self, key: Array, num_samples: int) -> tuple[PyTree, Array]:
        return draw_rows(key, self.particles, self.log_weights, num_samples)

    def _quantiles(self, levels: Array) -> PyTree:
        return _moments.quantiles(self.log_weights, self.particles, levels, self.period)


class GaussianState(FilterState):
    """A Gaussian over the state, in square-root form.

    Attributes:
        mean: Shaped like the state.
        factor: A (d, d) matrix L such that L L' is the covariance of the flat state. A rotation or a pose
            has the rows of its tangent vector at the mean.
        step: As in `FilterState`.
        log_likelihood: As in `FilterState`.
        failed_at: As in `FilterState`.
    """

    mean: PyTree
    factor: Array
    _spans: tuple[Span, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    @property
    def covariance(self) -> Array:
        """The (d, d) covariance of the flattened state."""
        return gram(self.factor)

    @property
    def variance(self) -> PyTree:
        """The variance of each entry, shaped like the mean or its tangent vector."""
        layout = _trees.layout_of(self.mean, drop_axes=self.factor.ndim - 2)
        return _trees.unflatten(
            jnp.sum(self.factor**2, axis=-1), Space(None, self._spans).tangent_layout(layout)
        )

    def sample(self, key: Array, num_samples: int) -> PyTree:
        noise = _random.normal(_random.as_key(key), (num_samples, len(self.factor)))
        shift = jax.vmap(Space(None, self._spans).shift, (None, 0))
        return _trees.unflatten(shift(_trees.flatten(self.mean), matmul(noise, self.factor.T)), self.mean)

    def _quantiles(self, levels: Array) -> PyTree:
        groups = Space(None, self._spans).groups_like(self.mean)

        def at(level: Array) -> PyTree:
            def of_leaf(mean: Array, variance: Array, group: Any) -> Array:
                return (
                    mean + ndtri(level) * jnp.sqrt(variance)
                    if group is None
                    else jnp.full_like(mean, jnp.nan)
                )

            return jax.tree.map(of_leaf, self.mean, self.variance, groups)

        return jax.vmap(at)(levels)
