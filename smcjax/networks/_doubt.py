"""How far a filter believes nodes that are still finding their places.

Bearings from misplaced nodes disagree, and can all be right only if the target is among the nodes. An exact
filter therefore drags the target there, the nodes close in on it, and the network collapses to a point from
which it hardly recovers; or it flies apart. So each node's likelihood is tempered, as if the doubt about its
place added to its noise. The filter then starts near the model's own prediction, which has the right scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax._numerics._linalg import matmul

_SETTLING = 150  # the readings after which a node's place is taken to be as uncertain as the target's
_HEAD_START = 10
_TOLERATED_DISPERSION = 2.0


class Doubt(NamedTuple):
    """Of each node. It vanishes as the nodes settle, if the model is right."""

    uncertainty: Array  # the variance of its place, in units of the prediction's
    dispersion: Array  # at least 1: the factor by which its readings' misfit exceeds what is tolerated
    gentleness: Array  # at most 1: the share of their Fisher information that its readings have shown

    @staticmethod
    def after(count: Array, dispersion: Array, gentleness: Array) -> "Doubt":
        """From the number of readings so far. The steps forget their start as its fourth power."""
        uncertainty = (_SETTLING / (count + _HEAD_START)) ** 4
        return Doubt(uncertainty, jnp.maximum(dispersion / _TOLERATED_DISPERSION, 1.0), gentleness)


def sharpness(factor: Array, precision: Array) -> Array:
    """Some readings' information over the prediction's, summed over all directions."""
    return jnp.sum(factor * matmul(precision, factor))


def trust(doubt: Doubt | None, sharpnesses: Array) -> tuple[Array, Array]:
    """The power of each node's likelihood, and the (node, 1, 1) factor on its Fisher information.

    `sharpnesses` are those of each node's own reading.
    """
    if doubt is None:
        return jnp.ones_like(sharpnesses), jnp.ones((len(sharpnesses), 1, 1))
    # The nodes start in one place, so their errors add up rather than average out.
    powers = 1 / jnp.maximum(1 + len(sharpnesses) * doubt.uncertainty * sharpnesses, doubt.dispersion)
    return powers, (powers * doubt.gentleness)[:, None, None]
