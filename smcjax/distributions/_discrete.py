"""Distributions of counts and labels. Values outside the support have log mass -inf."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_values
from smcjax.distributions._base import Entrywise, finite, nan_unless, nonnegative, positive

__all__ = ["Binomial", "Categorical", "NegativeBinomial", "Poisson"]


def _poisson_kernel(count: Array, rate: Array) -> Array:
    """log(rate^count exp(-rate) / count!), for any count >= 0.

    The textbook terms grow like count log(count) and cancel, which leaves nothing of them in float32
    once counts pass 1e5. So they are taken about the saddle point rate = count (Loader 2000).
    """
    possible = (count > 0) & (rate > 0)
    safe_count = jnp.where(count > 0, count, 1.0)
    ratio = jnp.where(possible, rate, 1.0) / safe_count
    large = jnp.maximum(safe_count, 15.0)
    # In powers of the reciprocal, whose derivatives cannot overflow.
    small = 1 / large
    stirling = small * (1 / 12 - small**2 * (1 / 360 - small**2 * (1 / 1260 - small**2 / 1680)))
    at_saddle = jnp.where(
        safe_count > 15,
        -0.5 * jnp.log(2 * math.pi * large) - stirling,
        safe_count * (jnp.log(safe_count) - 1) - gammaln(safe_count + 1),
    )
    log_mass = at_saddle + safe_count * (jnp.log(ratio) - (ratio - 1))
    log_mass = jnp.where(possible & (rate < jnp.inf), log_mass, jnp.where(count > 0, -jnp.inf, -rate))
    return nan_unless(rate >= 0, log_mass)


def _on_integers(value: Array, highest: ArrayLike, log_mass: Array) -> Array:
    outside = (value < 0) | (value > highest) | (jnp.floor(value) < value)
    return nan_unless(~jnp.isnan(value), jnp.where(outside, -jnp.inf, log_mass))


def _is_probability(value: np.ndarray) -> np.ndarray:
    return (value >= 0) & (value <= 1)


class Poisson(Entrywise):
    """Independent Poisson counts.

    Args:
        rate: The mean, 0 or more, shaped like a draw.
    """

    rate: Array

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = nonnegative("The rate of Poisson", rate)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return jax.random.poisson(_random.fold_in(key, index), jax.lax.stop_gradient(self.rate))

    def _log_probs(self, value: Array) -> Array:
        return _on_integers(value, jnp.inf, _poisson_kernel(value, self.rate))

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def _deviation(self) -> Array:
        return jnp.sqrt(self.rate)

    @property
    def is_valid(self) -> Array:
        return jnp.all((self.rate >= 0) & (self.rate < jnp.inf))


class Binomial(Entrywise):
    """Independent binomial counts of successes. The arguments broadcast to the shape of a draw.

    Args:
        count: The number of trials, a whole number.
        probability: That of a success, from 0 to 1.
        logits: Its log odds, in place of `probability`. They keep precision when it is close to 1.
    """

    count: Array
    probability: Array
    _complement: Array

    def __init__(
        self, count: ArrayLike, probability: ArrayLike | None = None, *, logits: ArrayLike | None = None
    ) -> None:
        if (probability is None) == (logits is None):
            raise TypeError("Binomial takes either a probability or logits=, and not both.")
        check_values("The count of Binomial", count, lambda n: (n >= 0) & (n % 1 == 0), "a whole number")
        self.count = _trees.as_float(count)
        if logits is None:
            check_values("The probability of Binomial", probability, _is_probability, "between 0 and 1")
            self.probability = _trees.as_float(probability)
            self._complement = 1 - self.probability
        else:
            logits = finite("The logits of Binomial", logits)
            self.probability, self._complement = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        count, probability = jax.lax.stop_gradient((self.count, self.probability))
        return jax.random.binomial(_random.fold_in(key, index), count, probability, self.shape).astype(int)

    def _log_probs(self, value: Array) -> Array:
        # Two Poisson counts, given their sum.
        successes = _poisson_kernel(value, self.count * self.probability)
        failures = _poisson_kernel(self.count - value, self.count * self._complement)
        return _on_integers(value, self.count, successes + failures - _poisson_kernel(self.count, self.count))

    @property
    def mean(self) -> Array:
        return self.count * self.probability

    @property
    def _deviation(self) -> Array:
        return jnp.sqrt(self.mean * self._complement)

    @property
    def is_valid(self) -> Array:
        return jnp.all(self.count >= 0) & jnp.all(self.probability >= 0) & jnp.all(self._complement >= 0)


class NegativeBinomial(Entrywise):
    """Independent negative binomial (overdispersed) counts. The arguments broadcast to a draw's shape.

    Args:
        rate: The mean, 0 or more.
        concentration: Positive. The variance is rate + rate^2 / concentration.
    """

    rate: Array
    concentration: Array

    def __init__(self, rate: ArrayLike, concentration: ArrayLike) -> None:
        self.rate = nonnegative("The rate of NegativeBinomial", rate)
        self.concentration = positive("The concentration of NegativeBinomial", concentration)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        rate, concentration = jax.lax.stop_gradient((self.rate, self.concentration))
        gamma_key, poisson_key = _random.split(_random.fold_in(key, index))
        multiplier = jax.random.gamma(gamma_key, concentration, self.shape) / concentration
        return jax.random.poisson(poisson_key, rate * multiplier)

    def _log_probs(self, value: Array) -> Array:
        # A binomial mass in value + concentration trials, the last of which is a failure.
        trials = jnp.maximum(value, 0) + self.concentration
        share = trials / (self.rate + self.concentration)
        binomial = (
            _poisson_kernel(value, share * self.rate)
            + _poisson_kernel(self.concentration, share * self.concentration)
            - _poisson_kernel(trials, trials)
        )
        return _on_integers(value, jnp.inf, binomial + jnp.log(self.concentration / trials))

    @property
    def mean(self) -> Array:
        return self._full(self.rate)

    @property
    def _deviation(self) -> Array:
        return jnp.sqrt(self.rate + self.rate**2 / self.concentration)

    @property
    def is_valid(self) -> Array:
        return jnp.all((self.rate >= 0) & (self.rate < jnp.inf)) & jnp.all(self.concentration > 0)


class Categorical(Entrywise):
    """Independent categorical labels, from 0 to K - 1.

    Args:
        probabilities: (..., K), summing to 1 over the last axis. A draw has shape (...).
        logits: (..., K) unnormalised log probabilities, in place of `probabilities`.
    """

    probabilities: Array

    def __init__(self, probabilities: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        if (probabilities is None) == (logits is None):
            raise TypeError("Categorical takes either probabilities or logits=, and not both.")
        if np.ndim(_trees.as_float(probabilities if logits is None else logits)) == 0:
            raise ValueError("Categorical needs one probability for each label, such as [1 - p, p].")
        if logits is not None:
            probabilities = jax.nn.softmax(_trees.as_float(logits))
        check_values("Each probability of Categorical", probabilities, _is_probability, "between 0 and 1")
        given = _trees.as_float(probabilities)
        total = given.sum(axis=-1, keepdims=True)
        check_values("The sum of the probabilities of Categorical", total.squeeze(-1), _is_one, "1")
        valid = _is_one(total) & jnp.all(given >= 0, axis=-1, keepdims=True)
        self.probabilities = nan_unless(valid, given / total)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probabilities.shape[:-1]

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        cumulative = jnp.cumsum(self.probabilities, axis=-1)
        point = _random.uniform(key, self.shape, index)[..., None] * cumulative[..., -1:]
        # Asking for a positive probability keeps rounding from choosing an impossible label.
        return jnp.argmax((point <= cumulative) & (self.probabilities > 0), axis=-1)

    def _log_probs(self, value: Array) -> Array:
        is_label = value[..., None] == self._labels(value.ndim + 1)
        mass = jnp.sum(
            is_label.astype(value.dtype) * jnp.broadcast_to(self.probabilities, is_label.shape), axis=-1
        )
        log_mass = jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1.0, mass)))
        return nan_unless(~jnp.isnan(value), log_mass)

    @property
    def mean(self) -> Array:
        return jnp.sum(self.probabilities * self._labels(self.probabilities.ndim), axis=-1)

    @property
    def _deviation(self) -> Array:
        squares = (self._labels(self.probabilities.ndim) - self.mean[..., None]) ** 2
        return jnp.sqrt(jnp.sum(self.probabilities * squares, axis=-1))

    @property
    def is_valid(self) -> Array:
        return ~jnp.isnan(self.probabilities).any()

    def _labels(self, ndim: int) -> Array:
        return jnp.arange(self.probabilities.shape[-1], dtype=float).reshape((1,) * (ndim - 1) + (-1,))


def _is_one(total: np.ndarray | Array) -> np.ndarray | Array:
    return abs(total - 1) < 1e-3
