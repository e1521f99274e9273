"""The jitter and the steps, on states and matrices that are not easy."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax.filters._states import ParticleState
from smcjax.model._target import BoundModel
from smcjax.networks import _steps
from smcjax.networks._jitter import jittered_copies
from smcjax.networks._routes import plan
from smcjax.networks._scene import Scene


class Opaque(sj.Model):
    """A place, a speed, a positive rate and a mode that is coded as a float. Its laws show none of that."""

    def initial(self):
        return sj.Uniform(jnp.zeros(4), 1.0)

    def transition(self, x, u):
        return sj.Simulator(lambda key: x)

    def observation(self, x, u):
        return sj.Normal(x[0], 1.0)


def scene_of(position):
    routes, _ = plan(sj.networks.Network([(0, 1)]), None, False)
    return Scene(BoundModel(Opaque(), None), routes, position, jnp.ones((2, len(position))))


def test_jitter_parts_every_continuous_entry_and_keeps_modes_limits_and_moments():
    rng, scene = np.random.default_rng(0), scene_of((0,))
    modes, speeds = rng.choice([-0.1, 0.3], 1000), 1e-3 * rng.normal(size=1000)
    places = 50 + 10 * modes + 1e3 * speeds + rng.normal(size=1000)
    particles = np.stack([places, speeds, rng.exponential(size=1000), modes], axis=1).astype(np.float32)
    weights = rng.dirichlet(np.full(1000, 0.5))
    ancestors = np.sort(rng.choice(1000, 1000, p=weights))

    @jax.jit
    def jitter(particles, log_weights):
        state = ParticleState.placeholder(scene.bound.state_layout, 1000)
        state, target = (
            state.replace(particles=particles, log_weights=log_weights),
            scene.bound.at(1, None, None),
        )
        return jittered_copies(scene, target, state, jnp.asarray(ancestors), jax.random.key(0))

    copies = np.asarray(jitter(particles, np.log(weights)))
    assert_array_equal(copies[:, 3], particles[ancestors, 3])
    assert min(len(np.unique(entry)) for entry in copies.T[:3]) > 990
    assert copies[:, 2].min() > 0
    # Resampling alone would leave errors of about 3% in the speed's s.d. and of 0.03 s.d. in its mean.
    assert abs(copies[:, 1].mean() - weights @ speeds) < 0.005 * speeds.std()
    assert_allclose(copies[:, 1].var() / np.cov(speeds, aweights=weights, ddof=0), 1.015, atol=0.015)
    gaps = [
        points[points[:, 3] > 0, 0].mean() - points[points[:, 3] < 0, 0].mean()
        for points in (copies, particles)
    ]
    assert_allclose(*gaps, rtol=0.1)


def test_the_first_step_is_finite_when_all_nodes_read_along_one_line():
    """Bearings from one place give information of rank one, and the first damping is 100 times that."""
    scene, directions = scene_of((0, 1)), np.random.default_rng(0).normal(size=(200, 2))

    def first_step(direction):
        slope = jnp.zeros(scene.num_motions).at[:2].set(direction)
        known = jax.tree.map(lambda leaf: leaf[0], _steps.init_state(scene, jnp.zeros((2, 2))))
        known = known._replace(collective_complete=jnp.outer(slope, slope))
        return _steps.newton_step(scene, known, direction, slope, jnp.ones(2), jnp.array(100.0))[0]

    assert np.isfinite(jax.jit(jax.vmap(first_step))(directions)).all()
