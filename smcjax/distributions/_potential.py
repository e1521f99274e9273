"""An observation that is scored, and has no law to draw from."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._reverse_only import in_both_modes
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.distributions._compound import independent_parts
from smcjax.distributions._foreign import Foreign

__all__ = ["Potential"]


class Potential(Distribution):
    """An observation scored by a function of y, such as a network that compares an image with the state.

    It has no sampler and need not be normalised, so the filter's `log_likelihood` is the log normalising
    constant of a Feynman-Kac model. A learnt potential can raise that without limit: train it on a loss of
    the filter's estimates instead. Simulation, forecasts, residuals and the Kalman filters refuse it.

    A y that is all NaN is skipped, and one that is partly NaN is an error. For readings that go missing
    separately, use an `sj.Product` of potentials.

    Args:
        log_density: A function from one observation to its log potential, as in
            `Potential(lambda y: self.score(x, y))`. If it gives an array, the entries are summed.
    """

    log_density: Callable[[PyTree], Array]

    def __init__(self, log_density: Callable[[PyTree], Array]) -> None:
        if not callable(log_density):
            raise TypeError(
                "sj.Potential takes a function of the observation, as in sj.Potential(lambda y: ...), not "
                f"{type(log_density).__name__}."
            )
        self.log_density = log_density

    def log_prob(self, value: PyTree) -> Array:
        return _trees.as_float(in_both_modes(lambda: self.log_density(value))).sum()

    def observed_log_prob(self, value: PyTree) -> Array:
        missing = jnp.isnan(_trees.flatten(value))
        # The function never sees NaN, which would reach the gradient even where its result is not used.
        filled = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 1, leaf), value)
        return jnp.where(missing.any(), nan_unless(missing.all(), 0.0), self.log_prob(filled))

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        raise _lacks("draws")

    @property
    def mean(self) -> PyTree:
        raise _lacks("a mean")

    @property
    def factor(self) -> Array:
        raise _lacks("a covariance")

    @property
    def has_fixed_support(self) -> bool:
        return True


def _lacks(what: str) -> TypeError:
    return TypeError(
        f"This needs {what}, and sj.Potential only scores an observation. Filter and smooth it with "
        "sj.ParticleFilter. For anything else, return a distribution such as sj.Normal in its place."
    )


def can_be_drawn(law: Distribution) -> bool:
    """False if any independent part has only a log density."""
    return not any(
        isinstance(part, Potential) or (isinstance(part, Foreign) and not hasattr(part.wrapped, "sample"))
        for part in independent_parts(law)
    )
