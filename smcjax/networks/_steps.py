"""Steps of the unknowns that need no tuning, in any units.

Each node takes the Newton step that would be right if the target's state were known. That is too short
for motions of the whole network that the target can follow: bearings, for one, hardly notice a change of
scale. So on exact routes the nodes also share a Newton step in those few collective motions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul
from smcjax.networks._doubt import Doubt
from smcjax.networks._routes import SpanningTree
from smcjax.networks._scene import Evidence, Scene

# The gain falls as this over the count. 1 is efficient; more forgets a poor start as count ** -gain.
_GAIN = 4.0
_COLLECTIVE_GAIN = 6.0
_FEW_READINGS = 50
_FEW_STEPS = 10
_RIDGE = 1e-5
_LEAST_DAMPING = 1e-5
_LARGEST_STRAIN = 0.2
_LEAST_GENTLENESS = 1e-4


class RMLState(NamedTuple):
    """What each node has learnt. The matrices are those of `Evidence`, averaged over recent readings."""

    unknowns: Array
    own_count: Array  # of the steps at which the node read something
    information: Array
    steepness: Array
    collective_count: Array  # of the steps at which it heard of any reading
    collective_information: Array
    collective_complete: Array


def init_state(scene: Scene, unknowns: Array) -> RMLState:
    """The start, before any reading."""
    count, size = unknowns.shape
    never, collective = jnp.zeros(count, jnp.int32), jnp.zeros((count, scene.num_motions, scene.num_motions))
    information, steepness = jnp.zeros((count, size, size)), jnp.zeros((count, size))
    return RMLState(unknowns, never, information, steepness, never, collective, collective)


def learn(
    scene: Scene, knowledge: RMLState, evidence: Evidence, seen: Array, window: Array
) -> tuple[RMLState, Array]:
    """One step of recursive maximum likelihood, and the collective motion in it."""

    def at_node(old: RMLState, new: Evidence, seen: Array, free: Array) -> tuple[RMLState, Array]:
        heard = jnp.trace(new.collective_complete) > 0
        count, collective_count = old.own_count + seen, old.collective_count + heard
        gain, collective_gain = (
            jnp.maximum(rate / (jnp.maximum(steps, 1) + rate - 1), 1 / window)
            for rate, steps in ((_GAIN, count), (_COLLECTIVE_GAIN, collective_count))
        )
        information = old.information + seen * gain * (new.information - old.information)
        steepness = old.steepness + seen * gain * (new.steepness - old.steepness)
        collective = jax.tree.map(
            lambda before, now: before + heard * collective_gain * (now - before),
            (old.collective_information, old.collective_complete),
            (new.collective_information, new.collective_complete),
        )
        known = RMLState(old.unknowns, count, information, steepness, collective_count, *collective)
        damping = (_FEW_STEPS / jnp.maximum(collective_count, 1)) ** 2
        change, motion = newton_step(
            scene,
            known,
            gain / _gentleness(scene, known) * new.score,
            collective_gain * new.collective_score,
            free,
            damping,
        )
        return known._replace(unknowns=old.unknowns + change), motion

    return jax.vmap(at_node)(knowledge, evidence, seen, scene.free)


def doubt(scene: Scene, knowledge: RMLState) -> Doubt:
    """What the nodes' counts and misfits say of their places."""
    return Doubt.after(knowledge.own_count, _dispersion(scene, knowledge), _gentleness(scene, knowledge))


def newton_step(
    scene: Scene, known: RMLState, score: Array, collective_score: Array, free: Array, damping: Array
) -> tuple[Array, Array]:
    """One node's change of its unknowns, and the collective motion in that change.

    `damping` is the fraction of the complete information that is added to the collective information.
    """
    size = scene.num_axes
    # A few bearings fix a node in one direction only. Damping keeps it from running along the other.
    diagonal = jnp.diagonal(known.information)
    typical = diagonal.at[:size].set(diagonal[:size].mean())
    damped = known.information + jnp.diag(typical) / (1 + (known.own_count / _FEW_READINGS) ** 2)
    change = free * _solve(damped, score, jnp.diagonal(damped))
    if not scene.routes.is_exact:
        return change, jnp.zeros_like(collective_score)

    # Nodes in one place make the matrices singular. The ridge must outweigh the rounding of the damping too.
    complete, scales = known.collective_complete, (1 + damping) * jnp.diagonal(known.collective_complete)
    information = known.collective_information + jnp.maximum(damping, _LEAST_DAMPING) * complete
    # The second term takes off what the nodes' own steps do: all of it, when no information is missing.
    first, second = jax.vmap(_solve, (0, None, None))(
        jnp.stack([information, information + complete]), collective_score, scales
    )
    motion = first - 2 * second
    strain = jnp.abs(motion[len(free) :]).max()
    motion *= _LARGEST_STRAIN / jnp.maximum(strain, _LARGEST_STRAIN)
    return change + matmul(scene.motions(known.unknowns, free), motion), motion


class ConstantStep(NamedTuple):
    """The thesis's own rule: each offset of the tree, and each bias, moves by `size` times its gradient."""

    size: Array
    tree: SpanningTree

    def change(self, scene: Scene, score: Array) -> Array:
        """Of the (num_nodes, q) unknowns. Node 0 stays where it is."""
        origins = self.tree.edge_ascent(score[:, : scene.num_axes])
        return self.size * score.at[:, : scene.num_axes].set(origins)


def is_located(scene: Scene, information: Array) -> Array:
    """Whether each node's readings, so far, fix its origin in every direction, whatever its biases."""

    def at_node(information: Array) -> Array:
        diagonal = jnp.diagonal(information)
        scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))
        unused = (diagonal == 0) & (jnp.arange(len(diagonal)) >= scene.num_axes)
        correlations = information / jnp.outer(scales, scales) + jnp.diag(_trees.as_float(unused))
        return jnp.linalg.eigvalsh(correlations)[0] > _RIDGE

    return jax.vmap(at_node)(jax.lax.stop_gradient(information))


def _dispersion(scene: Scene, known: RMLState) -> Array:
    """The recent mean square of the gradient in the origin, over what the model expects; 1 if unknown."""
    axes = slice(scene.num_axes)
    expected = jnp.diagonal(known.information, axis1=-2, axis2=-1)[..., axes].sum(axis=-1)
    felt = known.steepness[..., axes].sum(axis=-1)
    is_known = (felt > 0) & (expected > 0)
    return jnp.where(is_known, felt, 1.0) / jnp.where(is_known, expected, 1.0)


def _gentleness(scene: Scene, known: RMLState) -> Array:
    """Far from its place, a heavy-tailed sensor has a much gentler slope than its information suggests."""
    dispersion = _dispersion(scene, known)
    return jnp.where(dispersion < 1 / 3, jnp.maximum(dispersion, _LEAST_GENTLENESS), 1.0)


def _solve(matrix: Array, vector: Array, diagonal: Array) -> Array:
    """Solve with a small ridge in units that `diagonal` sets. Entries with no information stay at zero."""
    units = jnp.where(diagonal > 0, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0)), 0.0)
    scaled = matrix * units[:, None] * units[None, :] + _RIDGE * jnp.eye(len(units))
    return units * jnp.linalg.solve(scaled, units * vector)
