"""What the two multi-target experiments share: paths, the joint model, and the filters of one target."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import smcjax as sj


class Joint(sj.Model):
    """All the targets as one (targets, ...) state. The observation has their rows in the right order."""

    target: sj.Model
    starts: Array

    def initial(self) -> Any:
        return sj.Normal(self.starts, self.target.initial_scale)

    def transition(self, x: Array, u: None) -> Any:
        return _Rows(jax.vmap(lambda row: self.target.transition(row, u))(x), len(x))

    def observation(self, x: Array, u: None) -> Any:
        return _Rows(jax.vmap(lambda row: self.target.observation(row, u))(x), len(x))


class _Rows(eqx.Module):
    """Independent rows, from a batch of distributions."""

    batch: Any
    count: int = eqx.field(static=True)

    def sample(self, key: Array) -> Array:
        return jax.vmap(lambda law, row: law.sample_at(key, row))(self.batch, jnp.arange(self.count))

    def log_prob(self, value: Array) -> Array:
        return jax.vmap(lambda law, row: law.log_prob(row))(self.batch, value).sum()


@contextlib.contextmanager
def ignoring_collapse() -> Iterator[None]:
    """A joint filter's weights collapse, which is what the experiments set out to show."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def over_scenes(
    function: Callable[..., Any], scenes: Sequence[Any], batch_size: int, /, **shared: Any
) -> Any:
    """`function(scene, seed, **shared)` for each scene, stacked. A scene's seed is its place in the list."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *scenes)
    return jax.tree.map(
        np.asarray, _over_scenes(function, stacked, np.arange(len(scenes)), batch_size, shared)
    )


@eqx.filter_jit
def _over_scenes(
    function: Callable[..., Any], scenes: Any, seeds: Array, batch_size: int, shared: dict[str, Any]
) -> Any:
    return jax.lax.map(lambda row: function(*row, **shared), (scenes, seeds), batch_size=batch_size)


def towards_the_cloud(model: Any, x: Array, y: Array, u: None) -> Array:
    """Equation 4.8: the acceleration that brings a particle to the cloud's predicted position."""
    mean = model.transition(x, u).mean
    return mean.at[:4].add(jnp.kron((model.predicted_mean - mean)[:4:2], jnp.array([1.0, 2.0])))


def filter_of(settings: dict[str, Any]) -> sj.ParticleFilter:
    """The filter that a table of a config describes. One with `homotopy` options has that move."""
    if "homotopy" not in settings:
        return sj.ParticleFilter(settings["num_particles"])
    options = dict(settings["homotopy"])
    drift = towards_the_cloud if options.pop("modified_drift", False) else None
    kernel = (sj.kernels.GeneralisedHMC if options.pop("generalised", False) else sj.kernels.HMC)(
        num_leapfrog_steps=3
    )
    return sj.ParticleFilter(
        settings["num_particles"], move=sj.moves.DriftHomotopy(kernel, drift=drift, **options)
    )
