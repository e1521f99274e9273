"""Give unweighted draws the derivative that their weights carry.

A particle filter keeps most of a derivative in its weights: as a parameter changes, mass passes from some
particles to others. A plain array of draws has no weights, so its draws must move instead, with a velocity
that shifts the same mass. In one dimension there is just one such velocity: the flux of mass past a point,
over the density there. In more there are many, and none that a sample determines well. So the velocity here
is built in three stages, each of which corrects the last:

1. an affine one that gives the mean and the covariance their derivatives, which is all for a Gaussian;
2. for each entry, the one-dimensional velocity, taken as constant on each of some bins of equal weight;
3. for each entry, a shift and a stretch that make the derivatives of its mean and variance exact again.

The first derivative of any smooth function of one entry is then consistent, and so are its quantiles', if its
density has no gap. For a function of several entries that holds if the law is Gaussian.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._angles import unwrap
from smcjax._numerics._autodiff import follow, stop_gradient, with_derivative
from smcjax._numerics._linalg import matmul
from smcjax.resampling._schemes import multinomial

# The affine stage inverts a correlation matrix, which needs few entries and many draws for each.
_MAX_ENTRIES, _DRAWS_PER_ENTRY = 256, 4
_SMALLEST_EIGENVALUE = 1e-5  # as a share of the largest; below it, the entries are taken as dependent


def draw_rows(key: Array, rows: PyTree, log_weights: Array, count: int) -> tuple[PyTree, Array]:
    """Independent draws by weight, and (count,) zeros with the derivatives of their log weights."""
    drawn, own = _trees.take((rows, log_weights), multinomial(key, jnp.exp(log_weights), count))
    return drawn, with_derivative(jnp.zeros(count), own)


def move_draws(draws: PyTree, log_weights: Array, period: Array | None) -> PyTree:
    """The same (M, ...) draws, whose real entries take over the derivative of their (M,) log weights."""
    moved = move_paths(jax.tree.map(lambda leaf: leaf[None], draws), log_weights, period)
    return jax.tree.map(lambda leaf: leaf[0], moved)


def move_paths(paths: PyTree, log_weights: Array, period: Array | None) -> PyTree:
    """`move_draws` for (T, M, ...) paths. `period` is that of one step's flat entries."""
    flat = stop_gradient(jax.vmap(jax.vmap(_trees.flatten), 1)(paths))
    count, num_steps, size = flat.shape
    periods = None if period is None else jnp.tile(stop_gradient(period), num_steps)
    shifts = _displacement(log_weights, flat.reshape(count, -1), periods).reshape(count, num_steps, size)
    shifts = _trees.unflatten(shifts.swapaxes(0, 1), _trees.layout_of(paths, drop_axes=2))
    return follow(paths, jax.tree.map(jnp.add, paths, shifts))


@jax.custom_jvp
def _displacement(log_weights: Array, points: Array, period: Array | None) -> Array:
    """Zeros like the (M, D) points, whose derivative is the velocity. Only that does any work."""
    # The select makes the result batched whenever the weights are, which `vmap` requires.
    return jnp.where(False, log_weights[:, None], jnp.zeros_like(points))


@_displacement.defjvp
def _displacement_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    log_weights, points, period = stop_gradient(primals)
    weights = jax.nn.softmax(log_weights)
    scores = jnp.where(weights > 0, tangents[0], 0.0)
    scores -= jnp.sum(weights * scores)

    # A particle that overflowed has weight zero, and must not turn the sums into NaN.
    points = jnp.where(weights[:, None] > 0, points, points[jnp.argmax(weights)][None])
    points = unwrap(weights, points, period)
    centred = points - matmul(weights, points)[None]
    units = jnp.sqrt(matmul(weights, centred**2))
    standard = centred / jnp.where(units > 0, units, 1.0)[None]

    velocity = _affine_velocity(weights, scores, standard)
    velocity = jax.vmap(_correct_entry, (None, None, 1, 1), 1)(weights, weights * scores, standard, velocity)
    return _displacement(*primals), velocity * units[None]


def _affine_velocity(weights: Array, scores: Array, points: Array) -> Array:
    """A velocity of the centred (M, D) points that gives their mean and covariance their derivatives."""
    count, size = points.shape
    gains = weights * scores  # the derivatives of the weights themselves
    drift = matmul(gains, points)[None]
    if size > min(_MAX_ENTRIES, count // _DRAWS_PER_ENTRY):
        # This has the same two moments. It is noisier, and is not affine.
        return (drift + scores[:, None] * points) / 2
    covariance = matmul(points.T, weights[:, None] * points)
    covariance_change = matmul(points.T, gains[:, None] * points)
    precision = jnp.linalg.pinv(covariance, rtol=_SMALLEST_EIGENVALUE, hermitian=True)
    return drift + matmul(matmul(points, precision), covariance_change) / 2


def _correct_entry(weights: Array, gains: Array, values: Array, velocity: Array) -> Array:
    """The (M,) velocity of one entry, whose values have mean 0 and variance 1, after the last two stages."""
    num_bins, order = round(2 * len(values) ** (1 / 3)), jnp.argsort(values)
    # The mass that crosses a gap between neighbours is what all the points below it lose. Each of the two
    # neighbours has to carry it half of the way.
    carried = jnp.pad(-jnp.cumsum(gains[order])[:-1] * jnp.diff(values[order]) / 2, 1)
    lacking = carried[:-1] + carried[1:] - (weights * velocity)[order]
    below = jnp.cumsum(weights[order]) - weights[order]
    bins = jnp.clip((below * num_bins).astype(jnp.int32), 0, num_bins - 1)
    masses = jax.ops.segment_sum(weights[order], bins, num_bins)
    speeds = jax.ops.segment_sum(lacking, bins, num_bins) / jnp.where(masses > 0, masses, jnp.inf)
    velocity += speeds[jnp.zeros_like(bins).at[order].set(bins)]

    shift = jnp.sum(gains * values - weights * velocity)
    stretch = jnp.sum(gains * values**2 / 2 - weights * values * velocity)
    return velocity + shift + stretch * values
