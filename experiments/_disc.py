"""Films of a moving disc among decoys, and a tracker whose motion and sight are both learnt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import smcjax as sj

SIDE = 12  # pixels, which span -1 to 1
NUM_FEATURES, WIDTH = 32, 64
START_SCALE = np.array([0.4, 0.4, 0.1, 0.1], np.float32)

_RADIUS, _PIXEL_NOISE, _CHANCE_HIDDEN = 0.15, 0.2, 0.2
# A damped spring. The state is two positions and then two velocities.
_MOTION = np.kron([[0.92, 0.9], [-0.08, 0.9]], np.eye(2))
_MOTION_NOISE = np.array([0.01, 0.01, 0.05, 0.05])


class Films(NamedTuple):
    """B films of T frames."""

    frames: np.ndarray  # (B, T, SIDE * SIDE)
    positions: np.ndarray  # (B, T, 2)


def make_films(seed: int, count: int, length: int) -> Films:
    """Each frame has a decoy, just like the disc, at a new random place. The disc may be hidden."""
    rng = np.random.default_rng(seed)
    states = [START_SCALE * rng.normal(size=(count, 4))]
    for _ in range(length - 1):
        states.append(states[-1] @ _MOTION.T + _MOTION_NOISE * rng.normal(size=(count, 4)))
    positions = np.stack(states, axis=1)[..., :2]
    pixels = np.stack(np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2), axis=-1).reshape(-1, 2)

    def draw(centres: np.ndarray) -> np.ndarray:
        return np.exp(-np.sum((centres[..., None, :] - pixels) ** 2, axis=-1) / (2 * _RADIUS**2))

    is_seen = rng.random((count, length, 1)) > _CHANCE_HIDDEN
    frames = is_seen * draw(positions) + draw(START_SCALE[0] * rng.normal(size=positions.shape))
    frames += _PIXEL_NOISE * rng.normal(size=frames.shape)
    return Films(frames.astype(np.float32), positions.astype(np.float32))


class Tracker(sj.Model):
    """Linear motion, and a potential that is the inner product of a frame's features and a position's."""

    motion: Array = sj.real()
    noise: Array = sj.positive()
    encoder: eqx.nn.MLP = sj.real()
    place: eqx.nn.MLP = sj.real()

    def initial(self) -> sj.Distribution:
        return sj.Normal(jnp.zeros(4), START_SCALE)

    def transition(self, x: Array, u: None) -> sj.Distribution:
        return sj.Normal(self.motion @ x, self.noise)

    def observation(self, x: Array, u: None) -> sj.Distribution:
        return sj.Potential(lambda features: features @ self.place(x[:2] / START_SCALE[0]))


def untrained(key: Array) -> Tracker:
    """It takes the disc to wander at random, and sees nothing."""
    first, second = jax.random.split(key)
    return Tracker(
        motion=0.9 * jnp.eye(4),
        noise=jnp.full(4, 0.2),
        encoder=eqx.nn.MLP(SIDE * SIDE, NUM_FEATURES, WIDTH, 1, key=first),
        place=eqx.nn.MLP(2, NUM_FEATURES, NUM_FEATURES, 1, key=second),
    )


Track = Callable[[Tracker, Array, Array], Array]  # from a film's (T, k) features and a key, (T, 2) positions


def by_filter(method: sj.Method) -> Track:
    return lambda model, features, key: sj.filter(model, features, method, key=key).mean[:, :2]


def squared_error(track: Track, model: Tracker, films: Films, key: Array) -> Array:
    """The mean squared distance from the disc. All the frames are encoded at once, before any is filtered."""
    features = jax.vmap(jax.vmap(model.encoder))(films.frames)
    found = jax.vmap(lambda one, key: track(model, one, key))(features, jax.random.split(key, len(features)))
    return jnp.mean(jnp.sum((found - films.positions) ** 2, axis=-1))


class Trainer:
    """Adam on the squared error of a way to track. It compiles once, for any start and any data."""

    def __init__(self, track: Track, learning_rate: float) -> None:
        _, self.constrain = sj.unconstrain(untrained(jax.random.key(0)))
        self.optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(learning_rate))

        def loss(free: Any, films: Films, key: Array) -> Array:
            return squared_error(track, self.constrain(free), films, key)

        def step(free: Any, state: Any, films: Films, key: Array) -> tuple[Any, Any, Array]:
            value, gradient = jax.value_and_grad(loss)(free, films, key)
            change, state = self.optimizer.update(gradient, state)
            return optax.apply_updates(free, change), state, value

        self.step = jax.jit(step)

    def train(self, model: Tracker, films: Films, batches: np.ndarray, key: Array) -> tuple[Tracker, Array]:
        """The trained model, and the loss on each batch. A row of `batches` lists the films of one step."""
        free, _ = sj.unconstrain(model)
        state, losses = self.optimizer.init(free), []
        for rows, own_key in zip(batches, jax.random.split(key, len(batches)), strict=True):
            free, state, loss = self.step(free, state, Films(*(part[rows] for part in films)), own_key)
            losses.append(loss)
        return self.constrain(free), np.array(losses)


@eqx.filter_jit
def held_out_error(model: Tracker, films: Films, num_particles: int) -> Array:
    """The root mean squared error in pixels. Every model is judged by the same plain filter and key."""
    error = squared_error(by_filter(sj.ParticleFilter(num_particles)), model, films, jax.random.key(0))
    return jnp.sqrt(error) * (SIDE - 1) / 2
