"""The model that one track's filter runs: the user's, begun at the track's own start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.distributions._base import Distribution
from smcjax.model import _layout
from smcjax.model._model import Model


class TrackModel(Model):
    """`model` with its initial distribution centred on `start`, and perhaps another observation.

    A user's proposal, look-ahead or drift is handed this model. It has the fields of their own, and
    `predicted_mean`: the track's mean state before it sees this step.
    """

    _model: Model
    _start: PyTree
    _view: Callable[[PyTree], Distribution] | None = None
    predicted_mean: PyTree = None

    def initial(self) -> Distribution:
        return Recentred(_layout.call(self._model, "initial"), self._start)

    def transition(self, x: PyTree, u: PyTree) -> Distribution:
        return _layout.call(self._model, "transition", x, u)

    def observation(self, x: PyTree, u: PyTree) -> Distribution:
        return _layout.call(self._model, "observation", x, u) if self._view is None else self._view(x)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._model, name)


class Recentred(Distribution):
    """A distribution shifted so that its real leaves have the mean `centre`. Integer leaves stay put."""

    base: Distribution
    shift: PyTree

    def __init__(self, base: Distribution, centre: PyTree) -> None:
        def difference(like: Any, wanted: Array, mean: Array) -> Array:
            return wanted - mean if _trees.is_real(like) else jnp.zeros(like.shape, like.dtype)

        self.base = base
        self.shift = jax.tree.map(difference, base.layout, centre, base.mean)

    def _moved(self, value: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, value, self.shift)

    def _restored(self, value: PyTree) -> PyTree:
        return jax.tree.map(jnp.subtract, value, self.shift)

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        return self._moved(self.base.sample_at(key, index))

    def from_noise(self, noise: Array) -> PyTree:
        return self._moved(self.base.from_noise(noise))

    def log_prob(self, value: PyTree) -> Array:
        return self.base.log_prob(self._restored(value))

    def observed_log_prob(self, value: PyTree) -> Array:
        return self.base.observed_log_prob(self._restored(value))

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        value, term = self.base.differentiate_at(self._restored(value), pathwise=pathwise, own_draw=own_draw)
        return self._moved(value), term

    @property
    def mean(self) -> PyTree:
        return self._moved(self.base.mean)

    @property
    def factor(self) -> Array:
        return self.base.factor

    @property
    def period(self) -> Array | None:
        return self.base.period

    @property
    def is_gaussian(self) -> bool:
        return self.base.is_gaussian

    @property
    def noise_size(self) -> int | None:
        return self.base.noise_size

    @property
    def has_density(self) -> Array | bool:
        return self.base.has_density

    @property
    def has_fixed_support(self) -> bool:
        return self.base.has_fixed_support

    @property
    def is_valid(self) -> Array | bool:
        return self.base.is_valid
