"""What every distribution offers to the methods."""

import abc
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _small_matrices, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics._inheritance import before_withdrawal, owner, withdraw_shortcuts
from smcjax._numerics._linalg import factorise, gram, matmul
from smcjax._numerics._memory import require_matrices
from smcjax._numerics._spaces import Space, Span
from smcjax._numerics.cpu import materialise
from smcjax.distributions._edges import has_moving_edge

USE_PARTICLES = "Add it, or use sj.ParticleFilter with no proposal, which needs no moments."

# A subclass of sj.Normal that writes its own `log_prob` is not Gaussian, unless it says so again.
_STANDS_FOR = {
    "sample_at": ("sample",),
    "noise_size": ("sample", "sample_at"),
    "is_gaussian": ("sample", "sample_at", "log_prob"),
    "observed_log_prob": ("log_prob",),
    "differentiate_at": ("log_prob",),
    "has_fixed_support": ("log_prob",),
    "_has_no_moving_edge": ("log_prob",),
    "factor": ("covariance",),
    "_space": ("period",),
}


class Distribution(eqx.Module):
    """The distribution of one state or observation. Vectors and matrices refer to its d flattened entries.

    A subclass writes `sample` (or `sample_at`, which is faster in bulk) and `log_prob`. That serves the
    particle filters. Add `mean`, and `covariance` or `factor`, for the Kalman filters and the proposals, and
    `observed_log_prob` if a part of a value may be missing. `smcjax.testing.check_distribution` tests them
    against each other.

    A subclass of another law may override `sample` or `log_prob`. It then loses the parent's shortcuts that
    would bypass them, such as `is_gaussian` and `observed_log_prob`, unless it writes those too.
    """

    _has_no_moving_edge: ClassVar[bool] = False  # True spares `has_fixed_support` a trace

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        withdraw_shortcuts(cls, Distribution, _STANDS_FOR)

    def __check_init__(self) -> None:
        if not (self._overrides("sample") or self._overrides("sample_at")):
            raise TypeError(f"{type(self).__name__} cannot be sampled. Give it a method sample(self, key).")

    def _overrides(self, name: str) -> bool:
        return owner(type(self), name) is not Distribution

    def _as_written(self, shortcut: str) -> Any:
        """For a hook that a subclass may call through `super()`, which must not lead back to the subclass."""
        return before_withdrawal(self, Distribution, shortcut)

    def sample(self, key: Array) -> PyTree:
        """One draw.

        Args:
            key: A JAX key.
        """
        key, sample_at = _random.as_key(key), self._as_written("sample_at")
        # Inside a simulator, a draw would otherwise be made again for each use of it.
        return sample_at(key, 0) if is_concrete(key) else materialise(lambda: sample_at(key, 0))

    @property
    def layout(self) -> PyTree:
        """The shapes and types of a draw."""
        if self.is_gaussian:  # its mean is faster to trace than its sampler
            return _trees.layout_of(jax.eval_shape(lambda: jax.tree.map(_trees.as_float, self.mean)))
        return _trees.layout_of(jax.eval_shape(lambda: self.sample_at(jax.random.key(0), 0)))

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        """One of a key's independent draws. Mapping over `index` samples in bulk.

        Args:
            key: A JAX key, shared by all the draws.
            index: The number of the draw, an integer from 0.
        """
        return sample_with_own_key(self.sample, key, index)

    @abc.abstractmethod
    def log_prob(self, value: PyTree) -> Array:
        """The log density or mass: one number, summed over all entries.

        Args:
            value: Shaped like one draw.
        """

    def observed_log_prob(self, value: PyTree) -> Array:
        """The marginal log density of the observed entries. By default, NaN if only some are missing.

        Args:
            value: Shaped like one draw, with NaN where missing.
        """
        missing = jnp.isnan(_trees.flatten(value))
        return lax.cond(
            missing.any(),
            lambda: nan_unless(missing.all(), jnp.zeros(())),
            lambda: _trees.as_float(self.log_prob(value)),
        )

    @property
    def mean(self) -> PyTree:
        """The mean, shaped like a draw."""
        raise TypeError(f"This method needs `mean`, and {type(self).__name__} has none. {USE_PARTICLES}")

    @property
    def factor(self) -> Array:
        """A (d, k) matrix L such that L L' is the covariance."""
        if not self._overrides("covariance"):
            raise TypeError(
                f"This method needs `covariance`, and {type(self).__name__} has none. {USE_PARTICLES}"
            )
        return factorise(jnp.atleast_2d(_trees.as_float(self.covariance)))[0]

    @property
    def covariance(self) -> Array:
        """The (d, d) covariance."""
        return gram(self._as_written("factor"))

    @property
    def period(self) -> Array | None:
        """The (d,) periods of the entries, infinite where an entry is no angle; None if none is."""
        return None

    @property
    def _spans(self) -> tuple[Span, ...]:
        """The entries that are rotations or poses. A law that has any refuses to give a `period`."""
        return ()

    @property
    def _space(self) -> Space:
        return Space(self.period)

    @property
    def is_gaussian(self) -> bool:
        """Whether a draw is the mean plus `factor` times a standard normal vector, up to wrapping."""
        return False

    @property
    def noise_size(self) -> int | None:
        """How many standard normal numbers `from_noise` turns into a draw; None if it cannot."""
        return self.factor.shape[1] if self.is_gaussian else None

    def from_noise(self, noise: Array) -> PyTree:
        """The reparameterisation of a draw by its noise. It lets a law with no density be moved.

        Args:
            noise: A (`noise_size`,) standard normal vector.
        """
        flat = self._space.plus(_trees.flatten(self.mean), matmul(self.factor, noise))
        return _trees.unflatten(flat, self.mean)

    @property
    def has_density(self) -> Array | bool:
        """Whether `log_prob` is meaningful. False for a simulator and for noise of deficient rank."""
        return True

    @property
    def has_fixed_support(self) -> bool:
        """False if the parameters can move an edge at which the density jumps.

        Unless a subclass says, that is read from the trace of `log_prob`.
        """
        if self._has_no_moving_edge or self.has_density is False:
            return True
        return not has_moving_edge(self.log_prob, self.layout)

    @property
    def _rank_change(self) -> Array | None:
        """(d, d) zeros with the part of the covariance's derivative that a singular `factor` cannot carry."""
        return (
            rank_change(jnp.atleast_2d(self.covariance), self.factor)
            if self._overrides("covariance")
            else None
        )

    @property
    def _full_covariance(self) -> Array:
        """The covariance, whose derivative holds across a change of rank too."""
        change = self._rank_change
        return gram(self.factor) if change is None else gram(self.factor) + change

    @property
    def is_valid(self) -> Array | bool:
        """False if traced parameters are out of range and a draw, being an integer, cannot show it as NaN."""
        return True

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        """Give a draw this law's derivative, by the score function or by reparameterisation.

        By default the value is held fixed and the term is the log density. A part with no density, or with a
        support that moves, is reparameterised instead: it follows its parameters at fixed noise.

        Args:
            value: One draw.
            pathwise: Reparameterise wherever possible.
            own_draw: Whether `value` came from `sample_at` and still has that derivative.

        Returns:
            The value, and a scalar term whose derivative belongs to the log weight.
        """
        held = stop_gradient(value)
        if self.has_fixed_support:
            return held, self.log_prob(held)
        if own_draw:
            return value, jnp.zeros(())
        message = (
            f"The support of this {type(getattr(self, 'wrapped', self)).__name__} moves with its parameters, "
            "so only its own draws can be differentiated. Leave out the proposal or the move, or use "
            "sj.Uniform."
        )
        return held, refuse_derivative(self.log_prob(held), message)

    def _bounded_parts(self) -> Iterator["Distribution"]:
        """The innermost laws whose support moves."""
        nodes = jax.tree.leaves(
            self, is_leaf=lambda node: node is not self and isinstance(node, Distribution)
        )
        parts = [node for node in nodes if isinstance(node, Distribution)]
        if not parts and not self.has_fixed_support:
            yield self
        for part in parts:
            yield from part._bounded_parts()


class Entrywise(Distribution):
    """Independent entries, with parameters that broadcast against each other."""

    _has_no_moving_edge: ClassVar[bool] = True

    def __check_init__(self) -> None:
        shapes = [leaf.shape for leaf in jax.tree.leaves(self)]
        try:
            jnp.broadcast_shapes(*shapes)
        except (ValueError, TypeError):
            raise ValueError(
                f"The arguments of {type(self).__name__} have shapes {shapes}, which do not broadcast. "
                "Give each one number, or one for every entry."
            ) from None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a draw."""
        return jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    @abc.abstractmethod
    def _log_probs(self, value: Array) -> Array:
        """The log density of each entry."""

    @property
    @abc.abstractmethod
    def _deviation(self) -> Array:
        """The standard deviation of each entry."""

    def log_prob(self, value: ArrayLike) -> Array:
        return _sum_entries(self._log_probs(self._conform(value)))

    def observed_log_prob(self, value: ArrayLike) -> Array:
        value = self._conform(value)
        missing = jnp.isnan(value)
        # The inner `where` keeps NaN out of the gradient.
        return _sum_entries(jnp.where(missing, 0.0, self._log_probs(jnp.where(missing, 0.0, value))))

    @property
    def factor(self) -> Array:
        require_matrices(math.prod(self.shape))
        return jnp.diag(self._full(self._deviation).ravel())

    def _full(self, value: ArrayLike) -> Array:
        return jnp.broadcast_to(value, self.shape)

    def _conform(self, value: ArrayLike) -> Array:
        """Parameters may broadcast up to the value. The reverse would count one number several times."""
        value = _trees.as_float(value)
        pairs = zip(reversed(self.shape), reversed((1,) * len(self.shape) + value.shape), strict=False)
        if any(own not in (1, given) for own, given in pairs):
            raise ValueError(
                f"{type(self).__name__} has shape {self.shape}, but the value has shape {value.shape}. "
                "Reshape one to match the other."
            )
        return value


def is_entrywise(law: Distribution) -> TypeGuard[Entrywise]:
    """Whether the density is the product of `_log_probs`, as that of a subclass with its own need not be."""
    return isinstance(law, Entrywise) and owner(type(law), "log_prob") is Entrywise


def rank_change(covariance: Array, factor: Array, is_regular: Array | bool = False) -> Array:
    """Zeros whose derivative is that of the covariance, less what the factor's derivative gives of it."""
    return with_derivative(jnp.zeros_like(covariance), jnp.where(is_regular, 0.0, covariance - gram(factor)))


def sample_with_own_key(sample: Callable[[Array], PyTree], key: Array, index: ArrayLike) -> PyTree:
    """Draw number `index` from a sampler that takes one key for each draw."""

    def canonical(leaf: ArrayLike) -> Array:
        leaf = jnp.asarray(leaf)
        return _trees.as_float(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    if is_concrete((key, index)):
        return jax.tree.map(canonical, sample(_random.fold_in(key, index)))
    words = materialise(lambda: jax.random.key_data(_random.fold_in(key, index)))
    return jax.tree.map(canonical, sample(_random.as_key(words)))


def _sum_entries(entries: Array) -> Array:
    """Mapped over particles, a few additions fuse with the density, where a sum would be a slow pass."""
    if not 1 < entries.size <= _small_matrices.MAX_SIZE:
        return entries.sum()
    return functools.reduce(operator.add, jnp.unstack(entries.ravel()))


def finite(name: str, value: Any) -> Array:
    """A parameter that may be any finite number."""
    check_values(name, value, np.isfinite, "finite")
    return _trees.as_float(value)


def nonnegative(name: str, value: Any) -> Array:
    """A parameter that may be zero or positive."""
    check_values(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")
    return _trees.as_float(value)


def positive(name: str, value: Any) -> Array:
    """A parameter that is strictly positive."""
    check_values(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    return _trees.as_float(value)


def nan_unless(valid: Array | bool, value: ArrayLike) -> Array:
    """Traced arguments cannot raise, so an invalid one gives NaN, which the verbs then explain."""
    return jnp.where(valid, value, jnp.nan)


def middle_of(law: Distribution) -> Array:
    """The flat mean if there is one, and else a draw."""
    draw = _trees.flatten(law.sample(jax.random.key(0)))
    try:
        mean = _trees.flatten(law.mean)
    except TypeError:
        return draw
    return jnp.where(jnp.isfinite(mean), mean, draw)
