"""Distributions from outside the library: anything with `sample(key)`, and perhaps `log_prob(value)`."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._linalg import factorise
from smcjax._numerics._warnings import ModelWarning, warn
from smcjax.distributions._base import USE_PARTICLES, Distribution, rank_change, sample_with_own_key
from smcjax.distributions._edges import has_moving_edge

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
        return jax.tree.map(_trees.as_float, self._moment("mean"))

    @property
    def factor(self) -> Array:
        if self.period is not None:
            raise TypeError(
                f"The variance of an angle from {self.source} is not that of a Gaussian. Use "
                "sj.WrappedNormal, or sj.ParticleFilter with no proposal."
            )
        covariance = self._covariance()
        if covariance is not None:
            return factorise(covariance)[0]
        variances = _trees.flatten(self._moment("variance"))
        if len(variances) > 1:
            self._require_independent_entries()
        return jnp.diag(jnp.sqrt(variances))

    @property
    def _rank_change(self) -> Array | None:
        covariance = self._covariance()
        return None if covariance is None else rank_change(covariance, *factorise(covariance))

    @property
    def period(self) -> Array | None:
        is_angle = type(self._entry_support).__name__.lstrip("_") == "Circular"
        return jnp.full(_trees.size(self.layout), 2 * math.pi) if is_angle else None

    def _moment(self, name: str) -> Any:
        moment = self._require(name, USE_PARTICLES)
        return moment() if callable(moment) else moment

    def _covariance(self) -> Array | None:
        """Of the flat value, where a batch of vectors gives blocks. None if the law declares no matrix."""
        law = _without_batching(self.wrapped)
        declared = (_declared(law, name) for name in ("covariance_matrix", "covariance"))
        matrices = next((one for one in declared if one is not None and jnp.ndim(one) >= 2), None)
        if matrices is None:
            return None
        matrices, mean = _trees.as_float(matrices), self.mean
        batch = mean.shape[:-1] if eqx.is_array(mean) and mean.shape[-1:] == matrices.shape[-1:] else ()
        covariance = block_diag(
            *jnp.broadcast_to(matrices, batch + matrices.shape[-2:]).reshape(-1, *matrices.shape[-2:])
        )
        variances = _declared(self.wrapped, "variance")
        if variances is None or _trees.size(jax.tree.map(jnp.asarray, variances)) != len(covariance):
            return covariance
        # What a Student t calls its covariance is its scale matrix. It has the right correlations.
        diagonal = jnp.diagonal(covariance)
        ratios = jnp.sqrt(
            jnp.where(diagonal > 0, _trees.flatten(variances) / jnp.where(diagonal > 0, diagonal, 1.0), 1.0)
        )
        return covariance * jnp.outer(ratios, ratios)

    def _require_independent_entries(self) -> None:
        name, event_shape = (
            type(self.wrapped).__name__,
            getattr(_without_batching(self.wrapped), "event_shape", None),
        )
        lack = f"This method needs a covariance from {self.source}, and {name} gives only variances."
        if event_shape is not None and tuple(event_shape):
            raise TypeError(f"{lack} Its entries are dependent. {USE_PARTICLES}")
        is_entrywise = (
            hasattr(self.wrapped, "log_prob") and jax.eval_shape(self._log_probs, self.mean).size > 1
        )
        if event_shape is None and not is_entrywise:
            warn(
                f"{lack} They are taken as independent. If they are not, give it a `covariance`.",
                ModelWarning,
            )

    @property
    def _entry_support(self) -> Any:
        """NumPyro's constraint on each entry, if the law names one."""
        support = _declared(self.wrapped, "support", calls=False)
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        return support if getattr(support, "event_dim", None) == 0 else None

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
        support = self._entry_support
        if type(self.wrapped).__name__ == "Delta":
            return False
        if support is None:
            return not (
                hasattr(self.wrapped, "sample")
                and self.has_density
                and has_moving_edge(self.log_prob, self.layout)
            )
        # An edge that is computed, not a constant of the family, can move.
        return support.is_discrete or is_concrete(
            [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
        )

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        # A law that does not say is plain JAX code, whose draw follows its parameters where its support does.
        can_follow = own_draw and getattr(self.wrapped, "has_rsample", not self.has_fixed_support)
        if not self.has_density or (can_follow and pathwise):
            return value, jnp.zeros(())
        return super().differentiate_at(value, pathwise=pathwise, own_draw=can_follow)

    def _log_probs(self, value: PyTree) -> Array:
        log_prob = self._require(
            "log_prob",
            "Add one, or use a method that only samples it: sj.ParticleFilter with no proposal, "
            "or sj.EnsembleKalman, needs no density of the initial state or of the transition.",
        )
        if not hasattr(self.wrapped, "sample"):
            return _trees.as_float(log_prob(value))
        # Observations are floats so that they can hold NaN, but a discrete law may index with them.
        cast, support = _trees.cast_like(value, self.layout), self._entry_support
        is_outside = jax.tree.map(
            lambda given, kept: jnp.abs(_trees.as_float(given) - _trees.as_float(kept)) > 0, value, cast
        )
        if support is not None and self.period is None:
            is_outside |= ~support(cast) & ~jnp.isnan(value)
        log_probs = _trees.as_float(log_prob(cast))
        if eqx.is_array(is_outside) and is_outside.shape[: log_probs.ndim] == log_probs.shape:
            return jnp.where(is_outside.reshape((*log_probs.shape, -1)).any(axis=-1), -jnp.inf, log_probs)
        return jnp.where(_trees.flatten(is_outside).any(), -jnp.inf, log_probs)

    def _require(self, name: str, remedy: str) -> Any:
        try:
            return getattr(self.wrapped, name)
        except (AttributeError, NotImplementedError):
            raise TypeError(
                f"This method needs `{name}` from {self.source}, and {type(self.wrapped).__name__} "
                f"has none. {remedy}"
            ) from None


def _declared(law: Any, name: str, *, calls: bool = True) -> Any:
    """An attribute, or what a method of that name gives; None if the law has neither."""
    try:
        found = getattr(law, name, None)
        return found() if calls and callable(found) else found
    except NotImplementedError:
        return None


def _without_batching(law: Any) -> Any:
    """The law inside NumPyro's wrappers that only repeat it or sum over it."""
    while type(law).__name__ in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    return law
