"""Distributions of vectors with a fixed total: shares, and counts in categories.

Merging categories keeps each family, so the missing entries of a value count as one category.
"""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics import _trees, samplers
from smcjax._numerics._checks import check_values
from smcjax._numerics._memory import require_matrices
from smcjax._numerics.samplers._limits import join_count, refuse_overflow
from smcjax.distributions._base import Distribution, nan_unless, positive
from smcjax.distributions._positive import above_zero, log_ratio
from smcjax.distributions._saddle_point import count_deviance, deviance, log_count_peak, log_peak
from smcjax.distributions._trials import whole

__all__ = ["Dirichlet", "Multinomial"]

# Shares that were rounded for a table still sum to 1 within this.
_TOLERANCE = 1e-3


class _Composition(Distribution):
    """Independent rows along the last axis."""

    _has_no_moving_edge: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a draw."""

    @abc.abstractmethod
    def _log_probs(self, value: Array, is_missing: Array) -> Array:
        """Of each row. The value is 0 where it is missing."""

    def log_prob(self, value: ArrayLike) -> Array:
        return nan_unless(
            ~jnp.isnan(_trees.as_float(value)).any(), self._as_written("observed_log_prob")(value)
        )

    def observed_log_prob(self, value: ArrayLike) -> Array:
        value = _trees.as_float(value)
        if value.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"{type(self).__name__} has shape {self.shape}, but the value has shape {value.shape}. "
                "Give one entry for each category, along the last axis."
            )
        is_missing = jnp.isnan(value)
        log_probs = self._log_probs(jnp.where(is_missing, 0.0, value), is_missing)
        return jnp.where(is_missing.all(axis=-1), 0.0, log_probs).sum()

    def _factor_of(self, shares: Array, size: Array) -> Array:
        """Of the covariance size (diag(shares) - shares shares'), for each row."""
        require_matrices(math.prod(self.shape))
        eye, shares = jnp.eye(self.shape[-1]), jnp.broadcast_to(shares, self.shape)
        variances = (size[..., None] * shares).reshape(-1, len(eye))
        roots = jnp.where(variances == 0, 0.0, jnp.sqrt(jnp.where(variances == 0, 1.0, variances)))
        shares = shares.reshape(roots.shape)
        # One less a share near 1 is more precise as the sum of the others.
        others = jnp.sum(shares[:, None, :] * (1 - eye)[None], axis=-1)
        blocks = jnp.where(eye[None] > 0, others[:, :, None], -shares[:, :, None]) * roots[:, None, :]
        return (jnp.eye(len(blocks))[:, None, :, None] * blocks[:, :, None, :]).reshape(roots.size, -1)


def _merged(weights: Array, is_missing: Array) -> Array:
    """The weights of the observed categories, and last that of all the others."""
    weights = jnp.broadcast_to(weights, is_missing.shape)
    rest = jnp.sum(jnp.where(is_missing, weights, 0.0), axis=-1, keepdims=True)
    return jnp.concatenate([jnp.where(is_missing, 0.0, weights), rest], axis=-1)


def _require_categories(name: str, weights: Array) -> None:
    if weights.ndim == 0 or weights.shape[-1] < 2:
        raise ValueError(
            f"{name} needs at least two categories along the last axis, but the shape is {weights.shape}."
        )


class Dirichlet(_Composition):
    """Positive shares that sum to 1 over the last axis.

    The density is that of all the shares but one. A value's shares must sum to 1 within 0.001, and a share
    of 0 is off the support unless its concentration is 1. Any of them may be missing.

    Args:
        concentration: (..., K) positive numbers, shaped like a draw. The mean is in proportion to them.
    """

    concentration: Array

    _is_singular: ClassVar[bool] = True

    def __init__(self, concentration: ArrayLike) -> None:
        self.concentration = positive("The concentration of Dirichlet", concentration)
        _require_categories("Dirichlet", self.concentration)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.concentration.shape

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return above_zero(jax.nn.softmax(samplers.log_gamma(key, self.concentration, index=index)))

    def _log_probs(self, value: Array, is_missing: Array) -> Array:
        seen, has_rest = value.sum(axis=-1, keepdims=True), is_missing.any(axis=-1, keepdims=True)
        is_whole = jnp.abs(seen - 1) < _TOLERANCE
        shares = jnp.concatenate([value / jnp.where(is_whole & ~has_rest, seen, 1.0), 1 - seen], axis=-1)
        shapes, is_used = (
            _merged(self.concentration, is_missing),
            jnp.concatenate([~is_missing, has_rest], -1),
        )
        total = shapes.sum(axis=-1, keepdims=True)
        is_inside, is_edge = is_used & (shares > 0) & (shares <= 1), (shares == 0) & (shapes == 1)
        shares, shapes = jnp.where(is_inside, shares, 1.0), jnp.where(is_inside, shapes, 1.0)
        # Gamma densities of rate `total`, given their sum.
        fall = deviance(shapes, total * shares - shapes, log_ratio(shares, total / shapes))
        terms = jnp.where(is_inside, log_peak(shapes) - fall - jnp.log(shares), jnp.log(total))
        log_density = jnp.where(is_used, terms, 0.0).sum(axis=-1) - log_peak(total[..., 0])
        is_possible = (is_whole | has_rest)[..., 0] & jnp.all(is_inside | is_edge | ~is_used, axis=-1)
        return nan_unless(jnp.all(self.concentration > 0), jnp.where(is_possible, log_density, -jnp.inf))

    @property
    def mean(self) -> Array:
        return self.concentration / self.concentration.sum(axis=-1, keepdims=True)

    @property
    def factor(self) -> Array:
        return self._factor_of(self.mean, 1 / (self.concentration.sum(axis=-1) + 1))

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        if pathwise and own_draw:
            return value, jnp.zeros(())
        return super().differentiate_at(value, pathwise=pathwise, own_draw=own_draw)


class Multinomial(_Composition):
    """Counts in K categories, which sum to `count` over the last axis. Any of them may be missing.

    Args:
        count: (...) numbers of trials, whole numbers. They broadcast against the rows of `probabilities`.
        probabilities: (..., K), summing to 1 over the last axis.
        logits: (..., K) unnormalised log probabilities, in place of `probabilities`.
    """

    count: Array
    probabilities: Array
    _remainder: Array

    def __init__(
        self, count: ArrayLike, probabilities: ArrayLike | None = None, *, logits: ArrayLike | None = None
    ) -> None:
        if (probabilities is None) == (logits is None):
            raise TypeError("Multinomial takes either probabilities or logits=, and not both.")
        count, remainder = whole("The count of Multinomial", count)
        given = _trees.as_float(probabilities if logits is None else logits)
        _require_categories("Multinomial", given)
        given = given if logits is None else jax.nn.softmax(given)
        check_values(
            "Each probability of Multinomial", given, lambda p: (p >= 0) & (p <= 1), "between 0 and 1"
        )
        total = given.sum(axis=-1, keepdims=True)
        name = "The sum of the probabilities of Multinomial"
        check_values(name, total[..., 0], lambda total: abs(total - 1) < _TOLERANCE, "1")
        try:
            rows = jnp.broadcast_shapes(count.shape, given.shape[:-1])
        except (ValueError, TypeError):
            raise ValueError(
                f"The count of Multinomial has shape {count.shape}, and its probabilities {given.shape}. "
                "Give one count, or one for each row of probabilities."
            ) from None
        is_valid = (jnp.abs(total - 1) < _TOLERANCE) & jnp.all(given >= 0, axis=-1, keepdims=True)
        self.count, self._remainder = jnp.broadcast_to(count, rows), jnp.broadcast_to(remainder, rows)
        self.probabilities = jnp.broadcast_to(nan_unless(is_valid, given / total), (*rows, given.shape[-1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probabilities.shape

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        refuse_overflow("The count of Multinomial", self.count, self._remainder)
        return samplers.multinomial(
            key, join_count(self.count, self._remainder), self.probabilities, index=index
        )

    def _log_probs(self, value: Array, is_missing: Array) -> Array:
        count = jnp.broadcast_to(self.count, value.shape[:-1])[..., None]
        rest, has_rest = count - value.sum(axis=-1, keepdims=True), is_missing.any(axis=-1, keepdims=True)
        # Above this, floats skip whole numbers, and a sum is only right to rounding.
        eps = jnp.finfo(value.dtype).eps
        slack = jnp.where(count > 2 / eps, value.shape[-1] * eps * count, 0.0)
        rest = jnp.where(~has_rest & (jnp.abs(rest) <= slack), 0.0, rest)
        counts = jnp.concatenate([value, rest], axis=-1)
        is_count = (counts >= 0) & (counts < jnp.inf) & (jnp.floor(counts) == counts)
        counts, means = jnp.where(is_count, counts, 0.0), count * _merged(self.probabilities, is_missing)
        # Poisson counts, given their sum.
        terms = log_count_peak(counts) - count_deviance(counts, means, means - counts)
        log_mass = terms.sum(axis=-1) - log_count_peak(count[..., 0])
        is_valid = jnp.all(self.count >= 0) & ~jnp.isnan(self.probabilities).any()
        return nan_unless(is_valid, jnp.where(is_count.all(axis=-1), log_mass, -jnp.inf))

    @property
    def mean(self) -> Array:
        return self.count[..., None] * self.probabilities

    @property
    def factor(self) -> Array:
        return self._factor_of(self.probabilities, self.count)

    @property
    def is_valid(self) -> Array:
        return jnp.all(join_count(self.count, self._remainder) >= 0) & ~jnp.isnan(self.probabilities).any()
