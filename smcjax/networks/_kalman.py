"""The distributed Kalman filter and its derivative (Kantas 2009, Algorithms 7.1 and 7.2, and section 8.3).

A message is the log-likelihood of the readings behind its link, as a quadratic form. It is expanded about
the receiver's predicted mean and not about zero, so its terms stay small however far the target is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import gram, matmul, solve_lower, triangular
from smcjax.distributions._base import Distribution
from smcjax.distributions._conditioning import linearise
from smcjax.model import _layout
from smcjax.model._target import Target
from smcjax.networks._derivative import Curvature, correct, score_of
from smcjax.networks._doubt import Doubt, trust
from smcjax.networks._scene import Evidence, Readings, Scene, Track, Tracker

_SPREAD = math.sqrt(3)  # in standard deviations; matches a Gaussian's fourth moment
_ROUNDING = 16  # a linear sensor's misfit is under this many units in the last place


class Belief(NamedTuple):
    """One node's Gaussian over the flat state."""

    mean: Array
    factor: Array
    derivative: Array  # (d, q + z), of the mean in the node's unknowns and in the collective motions


class Reading(NamedTuple):
    """One node's reading, linearised and whitened. The rows of missing entries are zero."""

    residual: Array  # (m,)
    state_slope: Array  # (m, d)
    unknown_slope: Array  # (m, q)
    log_normaliser: Array
    is_curved: Array  # whether the line misses anything over the prediction

    def tempered(self, power: Array, y: PyTree) -> "Reading":
        """The same reading, had its noise's variance been divided by `power`."""
        root = jnp.sqrt(power)
        num_seen = _trees.as_float(jnp.sum(~jnp.isnan(_trees.flatten(y))))
        return self._replace(
            residual=root * self.residual,
            state_slope=root * self.state_slope,
            unknown_slope=root * self.unknown_slope,
            log_normaliser=self.log_normaliser + num_seen * jnp.log(root),
        )

    def score_at(self, change: Array) -> Array:
        """The gradient in the unknowns, with the state at its predicted mean plus `change`."""
        return matmul(self.residual - matmul(self.state_slope, change), self.unknown_slope)


class Message(NamedTuple):
    """`log_normaliser` - v' `form` v / 2, where v is -1, the change of state, and the collective motion."""

    form: Array
    log_normaliser: Array


class KalmanTracker(Tracker):
    """Exact on a linear Gaussian model. Otherwise each node linearises at its own predicted mean."""

    def start(self, scene: Scene) -> Belief:
        _layout.require_real_state(scene.bound.state_layout, "The distributed Kalman filter")
        (count, num_unknowns), size = scene.free.shape, _trees.size(scene.bound.state_layout)
        shapes = ((size,), (size, size), (size, num_unknowns + scene.num_motions))
        return Belief(*(jnp.zeros((count, *shape)) for shape in shapes))

    def step(
        self,
        scene: Scene,
        filters: Belief,
        unknowns: Array,
        readings: Readings,
        key: Array | None,
        doubt: Doubt | None = None,
    ) -> tuple[Belief, Track, Evidence]:
        predicted, own = predict_readings(scene, filters, unknowns, readings)
        if doubt is None:
            return assimilate(scene, predicted, own, unknowns, readings)
        sharpnesses = jnp.sum(matmul(own.state_slope, predicted.factor) ** 2, axis=(1, 2))
        trusts, _ = trust(doubt, jnp.where(own.is_curved, sharpnesses, 0.0))
        tempered = jax.vmap(Reading.tempered)(own, trusts, readings.y)
        filters, track, evidence = assimilate(scene, predicted, tempered, unknowns, readings)

        def untempered_complete() -> Array:
            slopes = matmul(own.unknown_slope, jax.vmap(scene.motions)(unknowns, scene.free))
            return scene.routes.total(gram(slopes.mT))

        # A node that is doubted must still move. The network as a whole waits for it.
        is_trusted = _loop.in_whole_batch(jnp.all(trusts == 1))
        evidence = evidence._replace(
            score=evidence.score / trusts[:, None],
            information=evidence.information / trusts[:, None, None],
            steepness=evidence.steepness / trusts[:, None],
            collective_complete=lax.cond(
                is_trusted, lambda: evidence.collective_complete, untempered_complete
            ),
        )
        return filters, track, evidence

    def follow(self, scene: Scene, filters: Belief, motion: Array, u: PyTree = None) -> Belief:
        change = matmul(filters.derivative[..., -scene.num_motions :], motion[..., None])[..., 0]
        return filters._replace(mean=filters.mean + change)


def predict_readings(
    scene: Scene, filters: Belief, unknowns: Array, readings: Readings
) -> tuple[Belief, Reading]:
    """Each node's prediction, and its own reading about that. No message is needed."""

    def at_node(belief: Belief, unknowns: Array, free: Array, y: PyTree, u: PyTree) -> tuple[Belief, Reading]:
        target = scene.bound.at(readings.step, y, u)
        predicted = target.branch(lambda target: _predict(target, belief))
        return predicted, _whiten(scene, target, predicted, unknowns, free)

    return jax.vmap(at_node)(filters, unknowns, scene.free, readings.y, readings.u)


def assimilate(
    scene: Scene, predicted: Belief, own: Reading, unknowns: Array, readings: Readings
) -> tuple[Belief, Track, Evidence]:
    """Pass the messages, and update every node's filter and derivative."""
    network, period = scene.routes.network, period_of(scene, readings.u)
    slopes = matmul(own.unknown_slope, jax.vmap(scene.motions)(unknowns, scene.free))
    rows = jnp.concatenate([own.residual[..., None], own.state_slope, slopes], axis=-1)
    gaps = jax.vmap(wrap, (0, None))(
        predicted.mean[network.receivers] - predicted.mean[network.senders], period
    )
    heard = scene.routes.total(
        Message(gram(rows.mT), own.log_normaliser), lambda sent: jax.vmap(_recentre)(sent, gaps)
    )
    filters, increments, evidence = jax.vmap(_update)(predicted, own, heard)
    filters = filters._replace(mean=jax.vmap(wrap, (0, None))(filters.mean, period))
    return filters, summarise(scene, filters.mean, filters.factor, increments), evidence


def summarise(scene: Scene, mean: Array, factor: Array, increments: Array | None) -> Track:
    """Flat Gaussians, with any leading axes, in the shape of the state."""
    layout = scene.bound.state_layout
    variance = _trees.unflatten(jnp.sum(factor**2, axis=-1), layout)
    return Track(_trees.unflatten(mean, layout), variance, increments, {})


def period_of(scene: Scene, u: PyTree) -> Array | None:
    """The periods of the flat state, from one step's inputs."""
    return scene.bound.at(jnp.zeros((), jnp.int32), None, _trees.take(u, 0)).period


def _predict(target: Target, belief: Belief) -> Belief:
    if target.is_first:
        initial = target.prior(None)
        return Belief(
            _trees.flatten(initial.mean), triangular(initial.factor), jnp.zeros_like(belief.derivative)
        )
    size = len(belief.mean)
    directions = jnp.concatenate([belief.factor, belief.derivative], axis=1)
    joint = linearise(lambda x: target.prior(_trees.unflatten(x, target.layout)), belief.mean, directions)
    return Belief(
        joint.mean,
        triangular(joint.output_factor[:, :size], joint.noise_factor),
        joint.output_factor[:, size:],
    )


def _whiten(scene: Scene, target: Target, predicted: Belief, unknowns: Array, free: Array) -> Reading:
    def sensor(x: Array) -> Distribution:
        return scene.sensor(target, unknowns, _trees.unflatten(x, target.layout))

    def misfit(step: Array) -> Array:
        change = wrap(_trees.flatten(sensor(mean + step).mean) - joint.mean, joint.period)
        return change - matmul(joint.output_factor, step)

    mean = predicted.mean
    joint = linearise(sensor, mean, jnp.eye(len(mean)))
    # What the line misses over the prediction counts as noise. Without that, the bearing of a target that
    # is predicted beside the sensor would seem to carry unbounded information.
    steps = _SPREAD * jnp.concatenate([predicted.factor, -predicted.factor], axis=1)
    misfits = jax.vmap(misfit, 1, 1)(steps) / (math.sqrt(2) * _SPREAD)
    noise = jnp.concatenate([joint.noise_factor, jnp.where(jnp.isfinite(misfits), misfits, 0.0)], axis=1)
    y = _trees.flatten(scene.add_bias(target.y, -unknowns))
    seen = ~jnp.isnan(y)
    residual = wrap(jnp.where(seen, y, 0.0) - joint.mean, joint.period)
    bias_slope = jnp.eye(len(y), len(free) - scene.num_axes) * free[None, scene.num_axes :]
    rows = jnp.concatenate(
        [residual[:, None], joint.output_factor, -joint.output_factor[:, scene.position], bias_slope], axis=1
    )
    lower = triangular(jnp.where(seen[:, None], noise, 0.0), jnp.diag(~seen).astype(y.dtype))
    rows = solve_lower(lower, jnp.where(seen[:, None], rows, 0.0))
    log_normaliser = -jnp.log(jnp.diagonal(lower)).sum() - 0.5 * math.log(2 * math.pi) * seen.sum()
    sizes = jnp.abs(joint.mean) + matmul(
        jnp.abs(joint.output_factor), jnp.abs(mean) + jnp.abs(steps).max(axis=1)
    )
    is_curved = jnp.any(jnp.abs(misfits) > _ROUNDING * jnp.finfo(mean.dtype).eps * sizes[:, None])
    return Reading(
        rows[:, 0], rows[:, 1 : 1 + len(mean)], rows[:, 1 + len(mean) :], log_normaliser, is_curved
    )


def _recentre(message: Message, gap: Array) -> Message:
    """The same function, expanded about a state that lies `gap` further on."""
    form, state = message.form, slice(1, 1 + len(gap))
    pull = jnp.sum(form[:, state] * gap[None], axis=1)
    first = jnp.zeros(len(form)).at[0].set(1.0)
    pull = pull - 0.5 * jnp.sum(pull[state] * gap) * first
    return message._replace(form=form - jnp.outer(first, pull) - jnp.outer(pull, first))


def _update(predicted: Belief, own: Reading, heard: Message) -> tuple[Belief, Array, Evidence]:
    size, num_unknowns = len(predicted.mean), own.unknown_slope.shape[1]
    state, motions = slice(1, 1 + size), slice(1 + size, None)
    own_cross = matmul(own.state_slope.T, own.unknown_slope)
    cross = jnp.concatenate([own_cross, heard.form[state, motions]], axis=1)
    curvature = Curvature(heard.form[state, state], cross, heard.form[motions, motions])
    correction = correct(predicted.factor, predicted.derivative, curvature)
    pull = heard.form[state, 0]
    direct = jnp.concatenate([matmul(own.residual, own.unknown_slope), heard.form[0, motions]])
    score, shift = score_of(correction, predicted.derivative, pull, direct)
    misfit = heard.form[0, 0] - matmul(pull, shift)
    evidence = Evidence(
        score[:num_unknowns],
        gram(own.unknown_slope.T),
        jnp.sum(own.unknown_slope**2, axis=0),
        score[num_unknowns:],
        correction.collective_information,
        curvature.complete,
    )
    updated = Belief(predicted.mean + shift, correction.factor, correction.derivative)
    return updated, heard.log_normaliser - 0.5 * misfit - correction.log_shrinkage, evidence
