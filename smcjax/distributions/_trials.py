"""Relatives of the binomial distribution: one trial, and trials with a random probability."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics import _random, samplers
from smcjax._numerics._checks import check_values
from smcjax._numerics.samplers._limits import join_count, refuse_overflow, split_count
from smcjax.distributions._base import Entrywise, finite, positive
from smcjax.distributions._discrete import Binomial
from smcjax.distributions._positive import beta_log_odds, on_support
from smcjax.distributions._saddle_point import count_deviance, log_count_peak, log_peak

__all__ = ["Bernoulli", "BetaBinomial"]


def whole(name: str, count: ArrayLike) -> tuple[Array, Array]:
    """A number of trials as a float, and what it lost by that rounding."""
    check_values(name, count, lambda n: (n >= 0) & (n % 1 == 0), "a whole number")
    return split_count(count)


class Bernoulli(Binomial):
    """Independent entries that are 0 or 1: a `Binomial` of one trial.

    Args:
        probability: That of a 1, from 0 to 1, shaped like a draw.
        logits: Its log odds, in place of `probability`. They keep precision however far out they are.
    """

    _logits: Array | None

    def __init__(self, probability: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        if (probability is None) == (logits is None):
            raise TypeError("Bernoulli takes either a probability or logits=, and not both.")
        if logits is None:
            name = "The probability of Bernoulli"
            check_values(name, probability, lambda p: (p >= 0) & (p <= 1), "between 0 and 1")
        self._logits = None if logits is None else finite("The logits of Bernoulli", logits)
        super().__init__(1, probability, logits=logits)

    def _log_probs(self, value: Array) -> Array:
        is_one, is_valid = value == 1, (self.probability >= 0) & (self.probability <= 1)
        is_possible = is_one | (value == 0)
        if self._logits is not None:
            log_mass = jax.nn.log_sigmoid(jnp.where(is_one, self._logits, -self._logits))
            return on_support(value, is_possible, log_mass, is_valid)
        is_possible &= self.probability != jnp.where(is_one, 0, 1)
        success = jnp.log(jnp.where(is_possible & is_one, self.probability, 1.0))
        failure = jnp.log1p(-jnp.where(is_possible & ~is_one, self.probability, 0.0))
        return on_support(value, is_possible, success + failure, is_valid)


class BetaBinomial(Entrywise):
    """Independent overdispersed counts of successes, whose probability is drawn from `Beta(a, b)`.

    The arguments broadcast to the shape of a draw.

    Args:
        count: The number of trials, a whole number.
        a: Positive. The mean is count a / (a + b).
        b: Positive. The variance is the binomial one times (a + b + count) / (a + b + 1).
    """

    count: Array
    a: Array
    b: Array
    _remainder: Array

    def __init__(self, count: ArrayLike, a: ArrayLike, b: ArrayLike) -> None:
        self.count, self._remainder = whole("The count of BetaBinomial", count)
        self.a = positive("The a of BetaBinomial", a)
        self.b = positive("The b of BetaBinomial", b)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        refuse_overflow("The count of BetaBinomial", self.count, self._remainder)
        count = join_count(self.count, self._remainder)
        a, b = jax.lax.stop_gradient((self._full(self.a), self._full(self.b)))
        beta_key, trial_key = _random.split(key)
        log_odds = beta_log_odds(beta_key, a, b, index)
        probability, complement = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
        return samplers.binomial(trial_key, count, probability, complement=complement, index=index)

    def _log_probs(self, value: Array) -> Array:
        count, a, b = self.count, self.a, self.b
        is_inside = (value >= 0) & (value <= count) & (jnp.floor(value) == value)
        hits = jnp.where(is_inside, value, 0.0)
        misses, total = count - hits, a + b + count
        # Likelihood times prior over posterior, at the posterior's mean, where the terms are small.
        hit, miss, excess = (
            (a + hits) / total,
            (b + misses) / total,
            misses * (a / total) - hits * (b / total),
        )
        fall = (
            count_deviance(hits, count * hit, excess)
            + count_deviance(misses, count * miss, -excess)
            + count_deviance(a, (a + b) * hit, -excess)
            + count_deviance(b, (a + b) * miss, excess)
        )
        peaks = (
            (log_count_peak(hits) + log_count_peak(misses) - log_count_peak(count))
            + (log_peak(a) + log_peak(b) - log_peak(a + b))
            - (log_peak(a + hits) + log_peak(b + misses) - log_peak(total))
        )
        return on_support(value, is_inside, peaks - fall, (count >= 0) & (a > 0) & (b > 0))

    @property
    def mean(self) -> Array:
        return self.count * (self.a / (self.a + self.b))

    @property
    def _deviation(self) -> Array:
        total = self.a + self.b
        return jnp.sqrt(self.mean * (self.b / total) * ((total + self.count) / (total + 1)))

    @property
    def is_valid(self) -> Array:
        return (
            jnp.all(join_count(self.count, self._remainder) >= 0) & jnp.all(self.a > 0) & jnp.all(self.b > 0)
        )
