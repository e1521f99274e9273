"""The Kalman update in the span of an ensemble, by one thin singular value decomposition.

S is an (n, m) matrix of whitened anomalies, and A = I + S S'. Neither A nor S' S is formed: that would cost a
square matrix, and lose the small eigenvalues beside a precise observation. The derivatives are written out,
since those of a decomposition are infinite at equal singular values, as missing entries make them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics._linalg import matmul


class Decomposed(NamedTuple):
    """S = `left` diag(`values`) `right`'."""

    matrix: Array
    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> "Decomposed":
        is_finite = jnp.isfinite(matrix).all()
        left, values, right = jnp.linalg.svd(jnp.where(is_finite, matrix, 0.0), full_matrices=False)
        return cls(matrix, left, jnp.where(is_finite, values, jnp.nan), right.T)

    @property
    def transposed(self) -> "Decomposed":
        return Decomposed(self.matrix.T, self.right, self.values, self.left)

    @property
    def roots(self) -> Array:
        """The square roots of A's eigenvalues along `left`. All the others are 1."""
        return jnp.hypot(1.0, self.values)

    def along_left(self, factors: Array, columns: Array) -> Array:
        return matmul(self.left, factors[:, None] * matmul(self.left.T, columns))


@jax.custom_jvp
def regress(s: Decomposed, columns: Array) -> Array:
    """A^-1 S times (m, k) columns."""
    return matmul(s.left, (s.values / s.roots**2)[:, None] * matmul(s.right.T, columns))


@regress.defjvp
def _regress_jvp(
    primals: tuple[Decomposed, Array], tangents: tuple[Decomposed, Array]
) -> tuple[Array, Array]:
    (s, columns), change = primals, tangents[0].matrix
    found = regress(s, columns)
    unexplained = _power(s.transposed, columns, -2)
    direct = _power(s, matmul(change, unexplained), -2)
    return found, direct + regress(s, tangents[1] - matmul(change.T, found))


@jax.custom_jvp
def shrink(s: Decomposed, columns: Array) -> Array:
    """The symmetric A^(-1/2) times (n, k) columns."""
    return _power(s, columns, -1)


@shrink.defjvp
def _shrink_jvp(primals: tuple[Decomposed, Array], tangents: tuple[Decomposed, Array]) -> tuple[Array, Array]:
    """By the divided differences of x^(-1/2) between A's eigenvalues (Daleckii and Krein)."""
    (s, columns), roots = primals, primals[0].roots
    half = matmul(tangents[0].matrix, s.right) * s.values[None]  # dA = half U' + U half'
    inner, coordinates = matmul(s.left.T, half), matmul(s.left.T, columns)
    within = -(inner + inner.T) / (roots[:, None] * roots[None] * (roots[:, None] + roots[None]))
    across = -(half - matmul(s.left, inner)) / (roots * (roots + 1))[None]
    change = matmul(s.left, matmul(within, coordinates) + matmul(across.T, columns))
    return shrink(s, columns), change + matmul(across, coordinates) + _power(s, tangents[1], -1)


@jax.custom_jvp
def log_root_determinant(s: Decomposed) -> Array:
    """log det(A) / 2."""
    return jnp.log(s.roots).sum()


@log_root_determinant.defjvp
def _log_root_determinant_jvp(primals: tuple[Decomposed], tangents: tuple[Decomposed]) -> tuple[Array, Array]:
    (s,) = primals
    slopes = matmul(s.left * (s.values / s.roots**2)[None], s.right.T)
    return log_root_determinant(s), jnp.sum(slopes * tangents[0].matrix)


def _power(s: Decomposed, columns: Array, exponent: int) -> Array:
    """A^(exponent / 2) times the columns."""
    if len(s.values) == len(s.matrix):
        return s.along_left(s.roots**exponent, columns)
    return columns + s.along_left(s.roots**exponent - 1, columns)
