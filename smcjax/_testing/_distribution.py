"""The check that a distribution's draws, density and moments describe one law."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import special

from smcjax._numerics import _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._settings import verb
from smcjax._testing._assertions import require, require_mean
from smcjax.distributions._base import Distribution
from smcjax.distributions._foreign import as_distribution

_LEVELS = (0.02, 0.25, 0.5, 0.75, 0.98)
_GRID = 4001


@verb
def check_distribution(distribution: Any, *, num_draws: int = 20_000, moments: bool = True) -> None:
    """Check a distribution's draws against its density, and against the moments that it declares.

    The density must be one finite number at each draw, and give the draws' own probabilities, constant
    included. That is tested by quadrature for one real entry, by frequencies for integers, and by importance
    sampling for up to five real entries; a mixed or larger value gets only the other checks. Shares
    that sum to 1 have the density of all but the last, and one real entry may have a mass at either end.

    Args:
        distribution: An `sj.Distribution`, or any object that a model may return.
        num_draws: More detect a smaller fault.
        moments: False leaves out the mean and covariance, for tails too heavy to have a fourth moment.
    """
    law, name = as_distribution(distribution, "check_distribution's argument"), type(distribution).__name__
    draws = jax.jit(jax.vmap(lambda index: law.sample_at(jax.random.key(0), index)))(jnp.arange(num_draws))
    chex.assert_tree_all_finite(draws)
    flat = np.asarray(jax.vmap(_trees.flatten)(draws), float)
    require(np.ptp(flat, axis=0).any(), f"The draws of {name} are all the same. Use the key.")
    if moments:
        _check_moments(law, name, flat)
    if not np.all(law.has_density):
        return

    one = jax.tree.map(_trees.as_float, _trees.take(draws, 0))
    chex.assert_shape(
        law.log_prob(_trees.take(draws, 0)), (), custom_message=f"{name}.log_prob must sum its entries."
    )
    log_probs = np.asarray(jax.jit(jax.vmap(law.log_prob))(draws), float)
    require(np.isfinite(log_probs), f"{name}.log_prob is not finite at some of its own draws.")
    require(
        np.isclose(law.observed_log_prob(one), log_probs[0], rtol=1e-4, atol=1e-4),
        f"With nothing missing, {name}.observed_log_prob must be log_prob.",
    )
    nothing = law.observed_log_prob(jax.tree.map(lambda leaf: leaf * jnp.nan, one))
    require(abs(nothing) < 1e-5, f"With everything missing, {name}.observed_log_prob must be 0.")

    are_shares = _trees.is_real(draws) and flat.shape[1] > 1 and np.abs(flat.sum(axis=1) - 1).max() < 1e-5
    flat = flat[:, :-1] if are_shares else flat

    def density(points: np.ndarray) -> np.ndarray:
        def at(point: Array) -> Array:
            return law.log_prob(_trees.unflatten(point, law.layout))

        points = np.column_stack([points, 1 - points.sum(axis=1)]) if are_shares else points
        return np.nan_to_num(np.exp(np.asarray(jax.vmap(at)(_trees.as_float(points)), float)))

    if not any(_trees.is_real(leaf) for leaf in jax.tree.leaves(draws)):
        _check_masses(name, flat, log_probs)
    elif _trees.is_real(draws) and flat.shape[1] == 1:
        _check_by_quadrature(name, flat[:, 0], density)
    elif _trees.is_real(draws) and flat.shape[1] <= 5:
        _check_by_importance(name, flat, density)


def _declared(moment: Callable[[], PyTree]) -> PyTree:
    try:
        return moment()
    except TypeError:
        return None


def _check_moments(law: Distribution, name: str, flat: np.ndarray) -> None:
    mean, covariance = _declared(lambda: law.mean), _declared(lambda: law.covariance)
    if mean is None:
        return
    centre = np.asarray(_trees.flatten(mean), float)
    chex.assert_shape(centre, flat.shape[1:], custom_message=f"{name}.mean must be shaped like a draw.")
    offsets = np.asarray(jax.vmap(lambda row: wrap(row, law.period))(flat - centre), float)
    require_mean(offsets + centre, centre, f"The mean of the draws of {name}", 1e-6 * np.abs(centre))
    if covariance is not None:
        products = offsets[:, :, None] * offsets[:, None, :]
        require_mean(
            products, covariance, f"The covariance of the draws of {name}", 1e-5 * np.abs(covariance)
        )


def _check_masses(name: str, flat: np.ndarray, log_probs: np.ndarray) -> None:
    """The likeliest draws, in ten groups, must turn up as often as their masses say."""
    _, first, labels = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    masses = np.exp(log_probs[first])
    # A value that is expected twenty times is sure to have been seen.
    common = np.flatnonzero(masses * len(flat) > 20)
    require(masses.sum() < 1.001, f"The masses of {name} add up to {masses.sum():.4g}, which is over 1.")
    for group in np.array_split(common, min(10, len(common))) if len(common) else ():
        what = f"The frequency of a group of values of {name}, from {flat[first[group[0]]]},"
        require_mean(np.isin(labels.ravel(), group), masses[group].sum(), what, 1e-4)
    # Good and Turing: the values never seen have about the mass of those seen once.
    once = np.bincount(labels.ravel())[labels.ravel()] == 1
    require_mean(~once, masses.sum(), f"The share of the draws of {name} that its masses explain", 0.01)


def _check_by_quadrature(name: str, values: np.ndarray, density: Callable[[np.ndarray], np.ndarray]) -> None:
    is_atom = np.zeros(len(values), bool)
    for end in (values.min(), values.max()):
        if np.sum(values == end) > 20:
            what = f"The share of the draws of {name} that equal {end:.4g}"
            require_mean(values == end, density(np.array([[end]]))[0], what, 0.002)
            is_atom |= values == end
    edges = np.quantile(values[~is_atom], _LEVELS) if not is_atom.all() else np.zeros(0)
    for low, high in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
        grid = np.linspace(low, high, _GRID)
        mass = density((grid[:-1, None] + grid[1:, None]) / 2).mean() * (high - low)
        what = f"The share of the draws of {name} from {low:.4g} to {high:.4g}"
        require_mean((values > low) & (values <= high), mass, what, 0.002)


def _check_by_importance(name: str, flat: np.ndarray, density: Callable[[np.ndarray], np.ndarray]) -> None:
    """Boxes in coordinates that decorrelate the draws, with uniform points for their masses."""
    ranks = special.ndtri((flat.argsort(axis=0).argsort(axis=0) + 0.5) / len(flat))
    inner = flat[np.all(np.abs(ranks) < 2.5, axis=1)]
    centre, lower = inner.mean(axis=0), np.linalg.cholesky(np.cov(inner.T))
    standard, rng = np.linalg.solve(lower, (flat - centre).T).T, np.random.default_rng(0)
    for low, high in ((-1.0, 1.0), (-2.0, 0.3), (-0.3, 2.0)):
        points = centre + rng.uniform(low, high, flat.shape) @ lower.T
        masses = density(points) * (high - low) ** flat.shape[1] * np.prod(np.diag(lower))
        is_inside = np.all((standard > low) & (standard < high), axis=1)
        what = f"The share of the draws of {name} in a box, less the box's mass by log_prob,"
        require_mean(is_inside - masses, 0.0, what, 0.002)
