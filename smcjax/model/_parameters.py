"""Declarations of a model's parameters, and their unconstrained coordinates."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics._linalg import gram
from smcjax._numerics._trees import as_float

__all__ = ["covariance", "interval", "positive", "real", "simplex"]

_METADATA_KEY = "smcjax.constraint"


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The whole real line; subclasses map it one-to-one onto a smaller set."""

    def check(self, name: str, value: Array) -> None:
        check_values(name, value, np.isfinite, "finite")

    def unconstrain(self, value: Array) -> Array:
        return value

    def constrain(self, coordinates: Array) -> Array:
        return coordinates

    def log_jacobian(self, coordinates: Array) -> Array:
        """The log determinant of the derivative of `constrain`."""
        return jnp.zeros(())

    def bounds(self, value: np.ndarray, is_free: np.ndarray) -> tuple[Any, Any]:
        """The ends of the range of each entry, taken alone."""
        return -np.inf, np.inf

    def free_groups(self, name: str, value: Array, is_free: np.ndarray) -> list[np.ndarray]:
        """The flat indices of the entries that are not frozen, as arrays that each obey this constraint."""
        if type(self) not in (Constraint, Positive, Interval):
            raise ValueError(
                f"The entries of {name} constrain each other, so some cannot be frozen alone. Freeze all of "
                "it, or declare it with sj.real()."
            )
        return [np.flatnonzero(is_free)]


@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    def check(self, name: str, value: Array) -> None:
        check_values(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value)

    def constrain(self, coordinates: Array) -> Array:
        return jnp.exp(coordinates)

    def log_jacobian(self, coordinates: Array) -> Array:
        return coordinates.sum()

    def bounds(self, value: np.ndarray, is_free: np.ndarray) -> tuple[Any, Any]:
        return 0.0, np.inf


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    low: float
    high: float

    def check(self, name: str, value: Array) -> None:
        requirement = f"strictly between {self.low:g} and {self.high:g}"
        check_values(name, value, lambda x: (x > self.low) & (x < self.high), requirement)

    def unconstrain(self, value: Array) -> Array:
        if np.isinf(self.low) or np.isinf(self.high):
            return jnp.log(value - self.low) if np.isinf(self.high) else -jnp.log(self.high - value)
        return jnp.log(value - self.low) - jnp.log(self.high - value)

    def constrain(self, coordinates: Array) -> Array:
        if np.isinf(self.low) or np.isinf(self.high):
            return (
                self.low + jnp.exp(coordinates) if np.isinf(self.high) else self.high - jnp.exp(-coordinates)
            )
        return self.low + (self.high - self.low) * jax.nn.sigmoid(coordinates)

    def log_jacobian(self, coordinates: Array) -> Array:
        if np.isinf(self.low) or np.isinf(self.high):
            return coordinates.sum() if np.isinf(self.high) else -coordinates.sum()
        slopes = jax.nn.log_sigmoid(coordinates) + jax.nn.log_sigmoid(-coordinates)
        return jnp.sum(slopes + math.log(self.high - self.low))

    def bounds(self, value: np.ndarray, is_free: np.ndarray) -> tuple[Any, Any]:
        return self.low, self.high


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """Coordinates are d (d + 1) / 2 numbers: the Cholesky factor's log diagonal, and its other entries
    divided by their row's diagonal, so that a change of units only shifts the diagonal ones."""

    def check(self, name: str, value: Array) -> None:
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise ValueError(
                f"{name} must be a square matrix, but it has shape {value.shape}. "
                "Declare a single variance with sj.positive()."
            )
        super().check(name, value)
        if not is_concrete(value):
            return
        matrix = np.asarray(value, dtype=float)
        scales = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
        scales = np.where(scales > 0, scales, 1.0)
        correlation = matrix / scales[..., :, None] / scales[..., None, :]
        if np.abs(correlation - correlation.mT).max() > 1e-3:
            raise ValueError(f"{name} must be symmetric. If you have a square root L of it, pass L @ L.T.")
        eigenvalues = np.linalg.eigvalsh(correlation)
        if np.any(eigenvalues[..., 0] < -1e-4 * eigenvalues[..., -1]):
            raise ValueError(f"{name} must be a covariance, but it has a negative eigenvalue.")

    def unconstrain(self, value: Array) -> Array:
        lower = jnp.linalg.cholesky(value)
        diagonal = jnp.diagonal(lower, axis1=-2, axis2=-1)
        rows, columns = np.tril_indices(value.shape[-1], -1)
        return jnp.concatenate(
            [jnp.log(diagonal), (lower / diagonal[..., None])[..., rows, columns]], axis=-1
        )

    def constrain(self, coordinates: Array) -> Array:
        size = int(np.sqrt(2 * coordinates.shape[-1]))
        rows, columns = np.tril_indices(size, -1)
        unit = jnp.broadcast_to(jnp.eye(size), (*coordinates.shape[:-1], size, size))
        unit = unit.at[..., rows, columns].set(coordinates[..., size:])
        return gram(jnp.exp(coordinates[..., :size, None]) * unit)

    def log_jacobian(self, coordinates: Array) -> Array:
        # Onto the lower triangle: row i of the factor scales i + 1 coordinates and d - i entries.
        size = int(np.sqrt(2 * coordinates.shape[-1]))
        return jnp.sum((size + 1) * coordinates[..., :size] + math.log(2))

    def bounds(self, value: np.ndarray, is_free: np.ndarray) -> tuple[Any, Any]:
        return np.where(np.eye(value.shape[-1], dtype=bool), 0.0, -np.inf), np.inf

    def free_groups(self, name: str, value: Array, is_free: np.ndarray) -> list[np.ndarray]:
        """Blocks that are uncorrelated with the rest. Other patterns would need a bound on what is free."""
        is_free = is_free & is_free.mT
        is_nonzero = np.asarray(value) != 0 if is_concrete(value) else np.zeros(value.shape, bool)
        blocks = []
        for index in np.ndindex(value.shape[:-2]):
            free, places = is_free[index], _places(value.shape)[index]
            for row in np.flatnonzero(free.any(axis=1)):
                members = np.flatnonzero(free[row])
                is_block = free[row, row] and (free[members] == free[row]).all()
                if not is_block or (is_nonzero[index][row] & ~free[row]).any():
                    raise ValueError(
                        f"{name} is a covariance, so its free entries must form whole blocks, with zeros "
                        f"between each block and the rest; row {row} does not. To hold a variance "
                        "or a correlation, build the matrix from sj.positive() and sj.interval(-1, 1)."
                    )
                if row == members[0]:
                    blocks.append(places[np.ix_(members, members)])
        return _stack_by_size(blocks)


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Coordinates are K - 1 stick-breaking logits: of each entry against the sum of those after it.

    So an entry that nears zero sends one coordinate to infinity, which a fit can recognise as a boundary.
    """

    def check(self, name: str, value: Array) -> None:
        if value.ndim == 0:
            raise ValueError(
                f"{name} must have an axis that sums to 1, but it is one number. "
                "Declare a single probability with sj.interval(0, 1)."
            )
        check_values(name, value, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
        if is_concrete(value):
            totals = np.asarray(value).sum(axis=-1)
            check_values(f"The sum of {name} over its last axis", totals, lambda x: abs(x - 1) < 1e-3, "1")

    def unconstrain(self, value: Array) -> Array:
        later = jnp.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
        return jnp.log(value[..., :-1]) - jnp.log(later)

    def constrain(self, coordinates: Array) -> Array:
        return jnp.exp(self._log_entries(coordinates))

    def log_jacobian(self, coordinates: Array) -> Array:
        # Onto all the entries but one, as for a Dirichlet density.
        return self._log_entries(coordinates).sum()

    def bounds(self, value: np.ndarray, is_free: np.ndarray) -> tuple[Any, Any]:
        return 0.0, np.sum(value * is_free, axis=-1, keepdims=True)

    def free_groups(self, name: str, value: Array, is_free: np.ndarray) -> list[np.ndarray]:
        """Each row's free entries, which keep their total. One alone is therefore fixed too."""
        places = _places(value.shape)
        rows = [places[index][is_free[index]] for index in np.ndindex(value.shape[:-1])]
        return _stack_by_size([row for row in rows if len(row) > 1])

    def _log_entries(self, coordinates: Array) -> Array:
        zero = jnp.zeros((*coordinates.shape[:-1], 1), coordinates.dtype)
        left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-coordinates), axis=-1)], axis=-1)
        return left + jnp.concatenate([jax.nn.log_sigmoid(coordinates), zero], axis=-1)


def _places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _stack_by_size(groups: list[np.ndarray]) -> list[np.ndarray]:
    sizes = dict.fromkeys(len(group) for group in groups)
    return [np.stack([group for group in groups if len(group) == size]) for size in sizes]


def real(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter that takes any real values: an array, or a pytree such as a neural network.

    Args:
        default: The field's value if none is given. Without one, the field is required.
    """
    return _declare(Constraint(), default)


def positive(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter whose entries are strictly positive. It is fitted on the log scale.

    Args:
        default: The field's value if none is given. Without one, the field is required.
    """
    return _declare(Positive(), default)


def interval(low: float, high: float, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter whose entries lie strictly inside an interval.

    It is fitted on the logit scale, or on the log scale if one end is infinite.

    Args:
        low: The lower end. It may be -inf, if `high` is finite.
        high: The upper end, above `low`. It may be inf, if `low` is finite.
        default: The field's value if none is given. Without one, the field is required.
    """
    if not low < high or (np.isinf(low) and np.isinf(high)):
        raise ValueError(f"sj.interval needs low < high, one of them finite, but they are {low} and {high}.")
    return _declare(Interval(float(low), float(high)), default)


def covariance(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a (d, d) covariance matrix. It may be singular, but then it cannot be fitted.

    Args:
        default: The field's value if none is given. Without one, the field is required.
    """
    return _declare(Covariance(), default)


def simplex(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare (..., K) probabilities that sum to 1 over the last axis, such as a transition matrix.

    It is fitted by stick-breaking logits. An entry may be 0, but a fit must then have it in `frozen`. A prior
    is a density over all but one of each row's free entries, as a Dirichlet density is.

    Args:
        default: The field's value if none is given. Without one, the field is required.
    """
    return _declare(Simplex(), default)


def _declare(constraint: Constraint, default: Any) -> Any:
    factory: dict[str, Any] = {}
    if default is not dataclasses.MISSING:
        factory["default_factory"] = lambda: default
    return eqx.field(converter=_convert, metadata={_METADATA_KEY: constraint}, **factory)


def _convert(value: Any) -> Any:
    """Numbers become float arrays. A module keeps its own settings, such as its integer sizes."""
    if isinstance(value, eqx.Module):
        return value
    if isinstance(value, dict):
        return {name: _convert(item) for name, item in value.items()}
    try:
        return as_float(value)
    except (TypeError, ValueError):
        # Parts of unequal shapes stay apart; anything else is reported by name in `check_parameters`.
        return type(value)(map(_convert, value)) if type(value) in (list, tuple) else value


def declared(module: eqx.Module) -> Iterator[tuple[str, Constraint]]:
    """The name and constraint of each field that is declared as a parameter."""
    for field in dataclasses.fields(module):
        if _METADATA_KEY in field.metadata:
            yield field.name, field.metadata[_METADATA_KEY]


def check_parameters(module: eqx.Module) -> None:
    """Raise if a parameter has a concrete value outside its constraint."""
    for field, constraint in declared(module):
        name = f"{type(module).__name__}.{field}"
        for leaf in jax.tree.leaves(
            getattr(module, field), is_leaf=lambda node: isinstance(node, eqx.Module)
        ):
            if isinstance(leaf, eqx.Module):
                check_parameters(leaf)
            elif eqx.is_array(leaf):
                if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):  # a Flax module may hold keys
                    constraint.check(name, leaf)
            else:
                raise TypeError(f"{name} must be a number or an array of numbers, but it is {leaf!r}.")


def is_singular(matrices: np.ndarray, tolerance: float = 1e-6) -> bool:
    """Whether any of the (..., d, d) covariances has correlations with an eigenvalue under the tolerance."""
    scales = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scales = np.where(scales > 0, scales, 1.0)
    return bool(np.linalg.eigvalsh(matrices / scales[..., :, None] / scales[..., None, :]).min() < tolerance)
