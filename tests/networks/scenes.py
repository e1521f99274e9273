"""A network that is not easy, and the centralised answers for it from code that passes no messages."""

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from tests.reference import exact_gaussian

# Out of order, in both directions, with a node of degree three. Its longest path has four edges.
EDGES = np.array([(3, 1), (0, 1), (1, 2), (4, 3), (4, 5)])
ORIGINS = np.array([[0.0, 0.0], [6.0, 2.0], [9.0, -5.0], [11.0, 8.0], [3.0, 12.0], [-4.0, 9.0]])
POSITION = (2, 0)
CENTRE = np.array([40.0, 0.0, -25.0])
DYNAMICS = np.array([[0.95, 0.5, 0.0], [0.0, 0.8, 0.0], [0.05, -0.3, 0.9]])
NOISE = np.array([[0.5, 0.1], [0.6, 0.0], [-0.2, 0.7]])
PRIOR = np.array([[4.0, 0.5, 1.0], [0.5, 1.0, 0.0], [1.0, 0.0, 3.0]])
SENSOR_NOISE = np.array([[0.5, 0.2], [0.2, 0.8]])


class Wanderer(sj.Model):
    """Singular noise, dynamics tied to a place far from zero, and a (2, 3) sensor matrix as the input."""

    def initial(self):
        return sj.MultivariateNormal(CENTRE.copy(), PRIOR.copy())

    def transition(self, x, u):
        # JAX remembers the type that it first gave to a NumPy array, and these tests use both.
        centre = CENTRE.copy()
        return sj.MultivariateNormal(centre + DYNAMICS.copy() @ (x - centre), factor=NOISE.copy())

    def observation(self, x, u):
        return sj.MultivariateNormal(u @ x, SENSOR_NOISE.copy())


def offsets_of(origins, edges=EDGES):
    edges = np.asarray(edges)
    return origins[edges[:, 0]] - origins[edges[:, 1]]


def embed(origins):
    """The origins as shifts of the state."""
    return origins @ np.eye(3)[list(POSITION)]


def readings(num_steps, seed=0, missing=0.2):
    """Observations (T, 6, 2), with missing entries, and each node's sensor at each step."""
    rng = np.random.default_rng(seed)
    sensors = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]) + 0.3 * rng.normal(size=(num_steps, 6, 2, 3))
    states = [rng.multivariate_normal(CENTRE, PRIOR)]
    for _ in range(num_steps - 1):
        states.append(CENTRE + DYNAMICS @ (states[-1] - CENTRE) + NOISE @ rng.normal(size=2))
    y = np.einsum("tvmd,tvd->tvm", sensors, np.array(states)[:, None] - embed(ORIGINS))
    y += rng.multivariate_normal(np.zeros(2), SENSOR_NOISE, (num_steps, 6))
    y[rng.uniform(size=y.shape) < missing] = np.nan
    return y, sensors


def centralised(y, sensors, origins):
    """The exact filter and smoother in node 0's frame."""
    moved = y + np.einsum("tvmd,vd->tvm", sensors, embed(origins))
    stacked, noise = sensors.reshape(len(y), -1, 3), np.kron(np.eye(6), SENSOR_NOISE)
    drift = CENTRE - DYNAMICS @ CENTRE
    return exact_gaussian(moved, CENTRE, PRIOR, DYNAMICS, NOISE @ NOISE.T, stacked, noise, drift)


class Stacked(Wanderer):
    """All six sensors as one, for `sj.log_likelihood`."""

    offsets: jax.Array = sj.real()

    def observation(self, x, u):
        incidence = offsets_of(np.eye(6))
        origins = jnp.asarray(np.vstack([np.zeros(5), np.linalg.inv(incidence[:, 1:])])) @ self.offsets
        means = jnp.einsum("vmd,vd->vm", u, x - embed(origins))
        return sj.MultivariateNormal(means.ravel(), np.kron(np.eye(6), SENSOR_NOISE))


def localize(y, sensors, method, edges=EDGES, **options):
    return sj.networks.self_localize(
        Wanderer(), y, edges, method, position=POSITION, inputs=sensors, **options
    )
