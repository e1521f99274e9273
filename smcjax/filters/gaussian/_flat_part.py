"""The flat part of a diffuse start, as a least-squares problem (de Jong 1991, The Diffuse Kalman Filter).

Given that part, each standardised innovation is affine in it: a row times (1, flat part). Values come from QR
factorisations, so the scales of covariates do not matter. Derivatives come from the normal equations in the
basis that makes them the identity, so they hold to every order and at any rank.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._linalg import cholesky, gram, matmul, solve_lower
from smcjax._numerics._loop import in_whole_batch


class Evidence(NamedTuple):
    """What the observations say of the k flat entries."""

    rows: Array  # (n, 1 + k), with n >= k
    excess: Array  # (1 + k, 1 + k) zeros, whose derivative is that of the squares of rows since dropped
    magnitudes: Array  # (k,) lengths of the columns before their terms cancelled, which set their rounding

    @classmethod
    def of(cls, rows: Array, magnitudes: Array) -> "Evidence":
        """From (n, 1 + k) rows and the (n, k) sizes of their terms."""
        size = magnitudes.shape[1]
        peaks = lax.stop_gradient(magnitudes).max(axis=0, initial=jnp.finfo(rows.dtype).tiny)
        lengths = peaks * jnp.linalg.norm(lax.stop_gradient(magnitudes) / peaks[None], axis=0)
        return cls(
            jnp.pad(rows, ((0, max(size - len(rows), 0)), (0, 0))), jnp.zeros((size + 1,) * 2), lengths
        )

    def merge(self, other: "Evidence") -> tuple["Evidence", Array]:
        """Both in k rows, and the residuals that no value of the flat part can explain."""
        rows, size = jnp.vstack([self.rows, other.rows]), len(self.magnitudes)
        basis = jnp.linalg.qr(lax.stop_gradient(rows[:, 1:]), mode="complete")[0]
        kept, dropped = jnp.split(matmul(basis.T, rows), [size])
        residuals = dropped[:, 0]
        dropped = jnp.column_stack(
            [residuals, with_derivative(jnp.zeros_like(dropped[:, 1:]), dropped[:, 1:])]
        )
        excess = self.excess + other.excess + gram(dropped.T).at[0, 0].set(0.0)
        return Evidence(kept, excess, jnp.hypot(self.magnitudes, other.magnitudes)), residuals

    @property
    def units(self) -> Array:
        return jnp.where(self.magnitudes > 0, self.magnitudes, 1.0)


class FlatPosterior(NamedTuple):
    """The Gaussian law of the flat part. Directions that are not determined yet are pinned near zero."""

    mean: Array  # (k,)
    factor: Array  # (k, k)
    log_volume: Array  # of the integral over it, relative to the integrand's peak
    residuals: Array  # (n,), of the rows at the mean
    other_squares: Array  # those of the pins and of the rows that were dropped
    leverages: Array  # (n,), whose derivatives add up to that of -2 `log_volume`
    is_determined: Array
    null: Array  # (k, k) rows of the directions that are pinned, in the evidence's units; or zeros

    @property
    def log_integral(self) -> Array:
        return self.log_volume - (jnp.sum(self.residuals**2) + self.other_squares) / 2


def solve(evidence: Evidence, *, pin: bool) -> FlatPosterior:
    """Without `pin`, the result means nothing unless it `is_determined`."""
    size, units = len(evidence.magnitudes), evidence.units
    targets, design = evidence.rows[:, 0], evidence.rows[:, 1:] / units[None]
    lower = jnp.linalg.qr(lax.stop_gradient(design), mode="r").T
    tolerance, identity = jnp.finfo(lower.dtype).eps ** 0.9, jnp.eye(size)
    is_determined = jnp.linalg.norm(solve_lower(lower, identity)) < 1 / tolerance
    null = jnp.zeros((size, size))

    def pinned() -> tuple[Array, Array]:
        _, strengths, directions = jnp.linalg.svd(lower.T)
        null = jnp.where((strengths < math.sqrt(size) * tolerance)[:, None] & ~is_determined, directions, 0.0)
        return jnp.linalg.qr(jnp.vstack([lower.T, null]), mode="r").T, null

    if pin:
        lower, null = lax.cond(in_whole_batch(is_determined), lambda: (lower, null), pinned)
    inverse = solve_lower(lower, identity)
    whitened, pins = solve_lower(lower, design.T), matmul(inverse, null.T)
    basis = inverse / units[None]
    excess, pull = (
        matmul(matmul(basis, evidence.excess[1:, 1:]), basis.T),
        matmul(basis, evidence.excess[1:, 0]),
    )
    root = cholesky(gram(whitened) + gram(pins) + excess)
    whitener = solve_lower(root, identity)
    best = -matmul(matmul(whitener, matmul(whitened, targets) + pull), whitener)
    log_determinant = jnp.sum(jnp.log(jnp.diagonal(root) * jnp.abs(jnp.diagonal(lower))) + jnp.log(units))
    return FlatPosterior(
        mean=matmul(best, basis),
        factor=matmul(whitener, basis).T,
        log_volume=size * math.log(2 * math.pi) / 2 - log_determinant,
        residuals=targets + matmul(best, whitened),
        other_squares=jnp.sum(matmul(best, pins) ** 2) + jnp.sum(best * (2 * pull + matmul(excess, best))),
        leverages=jnp.sum(whitened**2, axis=0),
        is_determined=is_determined,
        null=null,
    )


def is_still_flat(loadings: Array, evidence: Evidence, posterior: FlatPosterior) -> Array:
    """Which rows of the (r, k) loadings reach a direction that is not determined."""
    scaled = lax.stop_gradient(loadings) / evidence.units[None]
    reached = jnp.abs(matmul(scaled, posterior.null.T)).max(axis=1)
    return reached > jnp.finfo(scaled.dtype).eps ** 0.5 * jnp.abs(scaled).max(axis=1)
