"""Distributions from outside the library: anything with `sample(key)`, and perhaps `log_prob(value)`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._linalg import factorise
from smcjax.distributions._base import USE_PARTICLES, Distribution, sample_with_own_key

__all__ = ["Simulator"]


class Simulator(eqx.Module):
    """A distribution that can only be sampled, for a plug-and-play model.

    It serves the bootstrap particle filter and the EnKF. Gradients follow the code of the simulator, so they
    are right only if the draw is continuous in the parameters.

    Args:
        sample: A function from a JAX key to one draw, as in `Simulator(lambda key: ...)`.
    """

    sample: Callable[[Array], PyTree]


def is_distribution(candidate: Any) -> bool:
    """Whether the object can stand where a distribution is expected."""
    return hasattr(candidate, "sample") or hasattr(candidate, "log_prob")


def as_distribution(candidate: Any, source: str) -> Distribution:
    """The object behind the library's interface. `source` names where it came from, for messages."""
    if isinstance(candidate, Distribution):
        return candidate
    if not is_distribution(candidate):
        raise TypeError(
            f"{source} must give a distribution, such as sj.Normal(mean, scale), but it gave "
            f"{type(candidate).__name__}. For a dict or tuple of distributions use sj.Product."
        )
    return Foreign(candidate, source)


class Foreign(Distribution):
    """An adapter that gives a foreign distribution one key per draw, and says what it lacks."""

    wrapped: Any
    source: str = eqx.field(static=True)

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        sample = self._require("sample", "Add a sample(key) method to it.")
        return sample_with_own_key(sample, key, index)

    def log_prob(self, value: PyTree) -> Array:
        return self._log_probs(value).sum()

    def observed_log_prob(self, value: PyTree) -> Array:
        def with_gaps() -> Array:
            # Any value in the support will do under the mask, and a draw is sure to be one.
            can_sample = hasattr(self.wrapped, "sample")
            filler = (
                stop_gradient(self.sample(jax.random.key(0)))
                if can_sample
                else jax.tree.map(jnp.ones_like, value)
            )
            filled = jax.tree.map(lambda given, fill: jnp.where(jnp.isnan(given), fill, given), value, filler)
            log_probs = self._log_probs(filled)
            missing = jnp.isnan(_trees.flatten(value))
            if not eqx.is_array(value) or log_probs.shape != value.shape[: log_probs.ndim]:
                log_probs = log_probs.sum()
            # Each term covers a group of entries, and a group can be dropped only as a whole.
            missing = missing.reshape((*log_probs.shape, -1))
            return jnp.where(
                missing.any(axis=-1), jnp.where(missing.all(axis=-1), 0.0, jnp.nan), log_probs
            ).sum()

        return lax.cond(_trees.has_nan(value), with_gaps, lambda: self.log_prob(value))

    @property
    def mean(self) -> PyTree:
        return jax.tree.map(_trees.as_float, self._require("mean", USE_PARTICLES))

    @property
    def factor(self) -> Array:
        for name in ("covariance_matrix", "covariance"):
            covariance = getattr(self.wrapped, name, None)
            if covariance is not None and jnp.ndim(covariance) == 2:
                return factorise(_trees.as_float(covariance))[0]
        return jnp.diag(jnp.sqrt(_trees.flatten(self._require("variance", USE_PARTICLES))))

    @property
    def has_density(self) -> bool:
        if not hasattr(self.wrapped, "log_prob"):
            return False
        try:
            jax.eval_shape(lambda: self.log_prob(self.sample(jax.random.key(0))))
        except NotImplementedError:
            return False
        return True

    @property
    def has_fixed_support(self) -> bool:
        # NumPyro's supports name their edges. One that is computed, not a constant of the family, can move.
        support = getattr(self.wrapped, "support", None)
        support = getattr(support, "base_constraint", support)
        edges = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
        is_atom = type(self.wrapped).__name__ == "Delta"
        return getattr(support, "is_discrete", False) or (not is_atom and is_concrete(edges))

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        can_follow = own_draw and getattr(self.wrapped, "has_rsample", False)
        if not self.has_density or (can_follow and (pathwise or not self.has_fixed_support)):
            return value, jnp.zeros(())
        return super().differentiate_at(value, pathwise=pathwise, own_draw=own_draw)

    def _log_probs(self, value: PyTree) -> Array:
        log_prob = self._require(
            "log_prob",
            "Add one, or use a method that only samples it: sj.ParticleFilter with no proposal, "
            "or sj.EnsembleKalman, needs no density of the initial state or of the transition.",
        )
        if hasattr(self.wrapped, "sample"):
            # Observations are floats so that they can hold NaN, but a discrete law may index with them.
            value = _trees.cast_like(value, self.layout)
        return _trees.as_float(log_prob(value))

    def _require(self, name: str, remedy: str) -> Any:
        try:
            return getattr(self.wrapped, name)
        except (AttributeError, NotImplementedError):
            raise TypeError(
                f"This method needs `{name}` from {self.source}, and {type(self.wrapped).__name__} "
                f"has none. {remedy}"
            ) from None
