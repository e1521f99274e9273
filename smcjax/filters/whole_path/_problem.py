"""A whole series as one optimisation problem.

Step t has a position v_t, from which its state follows: x_t = g(x_{t-1}, v_t). Where the law is driven by
Gaussian noise, v_t is that noise, so the noise may be singular; otherwise it is the state itself. A cost is
minus a log density.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._dependence import depends_on
from smcjax.distributions._base import Distribution, middle_of
from smcjax.distributions._compound import independent_parts
from smcjax.distributions._continuous import Normal, normal_log_density
from smcjax.distributions._diffuse import Diffuse
from smcjax.distributions._euler_maruyama import EulerMaruyama
from smcjax.distributions._singular import require_full_density
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel

# (flat parent, position) -> (flat state, the position's cost)
Move = Callable[[Array, Array], tuple[Array, Array]]


class _Part(NamedTuple):
    """The coordinates of one independent part of a law."""

    is_noise: bool
    is_flat: bool  # an `sj.Diffuse`
    size: int


class PathProblem(eqx.Module):
    """A model and its series, over flat states of `state_size` and positions of `size`."""

    bound: BoundModel
    series: Series
    period: Array | None
    _initial_parts: tuple[_Part, ...] = eqx.field(static=True)
    _later_parts: tuple[_Part, ...] = eqx.field(static=True)

    def __init__(self, model: Model, series: Series, name: str) -> None:
        u = _trees.take(series.inputs, 0)
        self.bound, self.series = BoundModel(model, u), series
        _layout.require_real_state(self.bound.state_layout, name)
        target, x = self.bound.at(jnp.ones((), int), None, u), _trees.zeros(self.bound.state_layout)
        self.period = target.period
        source = f"{name} cannot serve {type(model).__name__}"
        self._initial_parts = _plan(lambda _: self.bound.call("initial"), x, f"{source}.initial")
        self._later_parts = _plan(target.prior, x, f"{source}.transition")
        _require_smooth(target.observation(x), f"{source}.observation")

    @property
    def state_size(self) -> int:
        return _trees.size(self.bound.state_layout)

    @property
    def size(self) -> int:
        return max(sum(part.size for part in parts) for parts in (self._initial_parts, self._later_parts))

    @property
    def is_driven_by_noise(self) -> bool:
        """Whether the positions are standard normal or flat, before anything is observed."""
        return all(part.is_noise or part.is_flat for part in (*self._initial_parts, *self._later_parts))

    @property
    def is_flat(self) -> np.ndarray:
        """Which entries of a series' first position are diffuse."""
        flags = [part.is_flat for part in self._initial_parts for _ in range(part.size)]
        return np.array(flags + [False] * (self.size - len(flags)))

    def unflatten(self, flat: Array) -> PyTree:
        return _trees.unflatten(flat, self.bound.state_layout)

    def offset(self, x: Array, centre: Array) -> Array:
        """x - centre, the short way round for an angle."""
        return wrap(x - centre, self.period)

    def begin(self, parent: Array, position: Array) -> tuple[Array, Array]:
        """The `Move` of a series' first step."""
        return _realise(self.bound.call("initial"), self._initial_parts, position)

    def transition(self, parent: Array, u: PyTree) -> Distribution:
        return self.bound.call("transition", self.unflatten(parent), u)

    def advance(self, u: PyTree, parent: Array, position: Array) -> tuple[Array, Array]:
        """With its inputs, the `Move` of a later step."""
        return _realise(self.transition(parent, u), self._later_parts, position)

    def centre(self, parent: Array | None, u: PyTree = None) -> Array:
        """A position in the middle of the initial law, or of the transition from a parent."""
        return self._position(parent, u, jnp.zeros(self.size), lambda part, at: middle_of(part))

    def draw(self, parent: Array | None, u: PyTree, key: Array, index: Array) -> Array:
        """A position from that law, with standard normal entries for its diffuse ones."""
        noise = _random.normal(key, (self.size,), index)
        return self._position(
            parent, u, noise, lambda part, at: _trees.flatten(part.sample_at(_random.fold_in(key, at), index))
        )

    def _position(
        self, parent: Array | None, u: PyTree, noise: Array, value_of: Callable[[Distribution, int], Array]
    ) -> Array:
        """The noise, but with `value_of(part, number)` for each part whose position is its state."""
        law = self.bound.call("initial") if parent is None else self.transition(parent, u)
        plan = self._initial_parts if parent is None else self._later_parts
        pieces = jnp.split(noise, np.cumsum([own.size for own in plan]))
        for at, (part, own) in enumerate(zip(independent_parts(law), plan, strict=True)):
            if not (own.is_noise or own.is_flat):
                pieces[at] = value_of(part, at)
        return jnp.concatenate(pieces)

    def observation_cost(self, x: Array, y: PyTree, u: PyTree) -> Array:
        return -self.bound.at(jnp.ones((), int), y, u).log_likelihood(self.unflatten(x))

    def over_steps(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        """`function(move, *row)` for all the steps side by side, each with its own `Move`."""
        starts, later = self.series._starts, np.flatnonzero(~self.series._restarts)
        first = jax.vmap(functools.partial(function, self.begin))(*_trees.take(rows, starts))
        if not len(later):
            return first
        given = (self.series.inputs, *rows)
        given = _trees.slice_rows(given, 1) if len(starts) == 1 else _trees.take(given, later)
        rest = jax.vmap(lambda u, *row: function(functools.partial(self.advance, u), *row))(*given)
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, rest)
        return (
            joined if len(starts) == 1 else _trees.take(joined, np.argsort(np.concatenate([starts, later])))
        )

    def over_observations(self, function: Callable[..., PyTree], states: Array) -> PyTree:
        """`function(cost, x)` for all the steps side by side, each with the cost of its observation."""
        return jax.vmap(lambda x, y, u: function(lambda at: self.observation_cost(at, y, u), x))(
            states, self.series.observations, self.series.inputs
        )


def _plan(law_at: Callable[[PyTree], Distribution], x: PyTree, source: str) -> tuple[_Part, ...]:
    plan = []
    for at, part in enumerate(independent_parts(law_at(x))):
        is_noise = part.noise_size is not None and (part.is_gaussian or part.has_density is False)
        # Over the noise of a scale that the state sets, the mode would be another than that of the path.
        if type(part) is Normal and depends_on(lambda x, at=at: independent_parts(law_at(x))[at].scale, x):  # type: ignore[misc, attr-defined]
            is_noise = False
        if not is_noise:
            _require_smooth(part, source)
            if part.period is not None:
                raise TypeError(
                    f"{source}: its angles are not Gaussian. Use sj.WrappedNormal, or sj.ParticleFilter."
                )
        size = (part.noise_size or 0) if is_noise else _trees.size(part.layout)
        plan.append(_Part(is_noise, isinstance(part, Diffuse), size))
    return tuple(plan)


def _require_smooth(law: Distribution, source: str) -> None:
    require_full_density(law, "A whole-path method")
    if law.has_density is False or not law.has_fixed_support:
        fault = "has no density" if law.has_density is False else "has a density with edges"
        raise TypeError(f"{source}, which {fault}. Use sj.ParticleFilter, which needs no derivatives.")


def _realise(law: Distribution, plan: tuple[_Part, ...], position: Array) -> tuple[Array, Array]:
    """The flat state and the cost. Entries of the position that the law does not use are standard normal."""
    *pieces, unused = jnp.split(position, np.cumsum([own.size for own in plan]))
    values: list[Any] = []
    cost = _standard_cost(unused)
    for part, own, piece in zip(independent_parts(law), plan, pieces, strict=True):
        if own.is_noise:
            # A loop over sub-steps would cut a block's graph on a GPU.
            values.append(
                part._integrate(piece, _loop.short_scan)
                if type(part) is EulerMaruyama
                else part.from_noise(piece)
            )
            cost += _standard_cost(piece)
        elif type(part) is Normal:
            # An entry with no noise follows its mean, and its position is unused.
            is_random, piece = part._full(part.scale) != 0, piece.reshape(part.shape)
            values.append(jnp.where(is_random, piece, part.loc))
            cost -= normal_log_density(piece - part.loc, jnp.where(is_random, part.scale, 1.0)).sum()
        else:
            values.append(_trees.unflatten(piece, part.layout))
            cost -= part.log_prob(values[-1])
    return _trees.flatten(values), cost


def _standard_cost(noise: Array) -> Array:
    return (jnp.sum(noise**2) + len(noise) * math.log(2 * math.pi)) / 2
