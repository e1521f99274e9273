"""Bearings of any target, from observers whose positions are the inputs (Kantas 2009, section 4.5)."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._angles import bearing
from smcjax.distributions import WrappedNormal
from smcjax.model._model import Model
from smcjax.model._parameters import positive, real

__all__ = ["BearingsOnly"]


def _planar_position(x: PyTree) -> Array:
    motion = x["motion"] if isinstance(x, dict) and "motion" in x else x
    if getattr(motion, "shape", None) != (4,):
        raise ValueError(
            f"BearingsOnly cannot find the position in a state of shape {_trees.describe(x)}. "
            "Pass position=, a function from the state to its (x, y)."
        )
    return motion[::2]


class BearingsOnly(Model):
    """Bearings-only tracking from P observers (Kantas 2009, section 4.5).

    A row of the inputs holds the observers' positions, (P, 2), or (2,) for one. The observation, (P,) or one
    number, is in radians anticlockwise from the x axis.

    Args:
        target: A model of the motion. It gets no inputs, and its own `observation` is not used.
        bearing_scale: The s.d. of the bearings' independent errors, in radians.
        position: A function from the state to its (x, y). The default reads a state (x, vx, y, vy), or that
            under `"motion"`, as in `JumpMarkovTarget`.
    """

    target: Model = real()
    bearing_scale: Array = positive()
    position: Callable[[PyTree], Array] = eqx.field(static=True, default=_planar_position, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.target, Model):
            raise TypeError(
                "BearingsOnly.target must be a model of the motion, such as sj.models.JumpMarkovTarget(...)."
            )

    def initial(self) -> Any:
        return self.target.initial()

    def transition(self, x: PyTree, u: PyTree) -> Any:
        return self.target.transition(x, None)

    def observation(self, x: PyTree, u: Array) -> WrappedNormal:
        if getattr(u, "shape", ())[-1:] != (2,):
            raise ValueError(
                "The inputs of BearingsOnly are the observers' positions: pass shape (T, 2) or (T, P, 2)."
            )
        east, north = self.position(x)
        return WrappedNormal(bearing(east - u[..., 0], north - u[..., 1]), self.bearing_scale)
