"""The filter derivative against quadrature, on a filter with two modes, where the mean's is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import smcjax as sj
from smcjax.model._target import BoundModel
from smcjax.networks._routes import plan
from smcjax.networks._scene import Readings, Scene
from tests.reference import assert_mean_close, keys

EDGES = [(1, 0), (2, 1)]
ORIGINS = np.array([0.0, 0.3, -0.2])
Y = np.array(
    [[1.4, 1.0, 1.9], [2.2, np.nan, 1.5], [0.9, 1.8, 2.6], [np.nan] * 3, [2.4, 1.1, 1.7], [1.0, 2.0, 1.2]]
)


class Ranger(sj.Model):
    """The sensors read a distance, so they cannot tell on which side the target is."""

    def initial(self):
        return sj.Normal(0.4, 1.5)

    def transition(self, x, u):
        return sj.Normal(0.9 * x + 0.1, 0.5)

    def observation(self, x, u):
        return sj.Normal(jnp.hypot(x, 0.7), 0.7)


def exact_log_likelihood(origins, y):
    grid, step = np.linspace(-9, 9, 401, retstep=True)
    mass, total = step * norm.pdf(grid, 0.4, 1.5), 0.0
    for row in y:
        mass = mass * np.nanprod(norm.pdf(row, np.hypot(grid[:, None] - origins, 0.7), 0.7), axis=1)
        total += np.log(mass.sum())
        mass = step * norm.pdf(grid[:, None], 0.9 * grid + 0.1, 0.5) @ (mass / mass.sum())
    return total


def scores(tracker, origins, y):
    """For 40 keys: the scores of the three origins, then of a shift and a stretch of the network."""
    routes, _ = plan(sj.networks.Network(EDGES, 3), None, False)
    scene = Scene(BoundModel(Ranger(), None), routes, (0,), jnp.ones((3, 1)))

    def step(filters, given):
        filters, _, evidence = tracker.step(scene, filters, jnp.asarray(origins[:, None]), *given)
        return filters, jnp.append(evidence.score, evidence.collective_score[0])

    def run(key):
        series = Readings(jnp.asarray(y), None, jnp.arange(len(y))), jax.random.split(key, len(y))
        return jax.lax.scan(step, tracker.start(scene), series)[1].sum(axis=0)

    return np.asarray(jax.lax.map(run, keys(40)))


@pytest.mark.parametrize(
    ("tracker", "side"),
    [
        (sj.networks.Centralized(sj.ParticleFilter(1000, gradient=sj.gradients.PathSpace())), 0.0),
        (sj.networks.Centralized(sj.ParticleFilter(500, gradient=sj.gradients.Marginal())), 0.0),
        # Kernels blur a message with two modes, so here the target is far to one side.
        (sj.networks.BeliefPropagation(sj.ParticleFilter(1000, gradient=sj.gradients.PaRIS())), 3.0),
    ],
    ids=["path space", "marginal", "messages"],
)
@pytest.mark.slow
@pytest.mark.exhaustive(but=["path space", "marginal"])
def test_the_scores_are_the_exact_ones(tracker, side):
    ahead, behind = (
        np.array([exact_log_likelihood(ORIGINS - side + h, Y + side) for h in step * np.eye(3)])
        for step in (1e-4, -1e-4)
    )
    own = (ahead - behind) / 2e-4
    assert_mean_close(scores(tracker, ORIGINS - side, Y + side), [*own, own.sum(), own @ (ORIGINS - side)])
