"""Distributed EM (Kantas 2009, Algorithm 7.3). Smoothing is local, and needs no message of its own.

The thesis solves for each edge with the others held still. Made all at once, those steps overshoot. In
terms of the nodes' origins the M-step falls apart into one small system for each node, and is exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._spaces import Space
from smcjax.filters._states import GaussianState
from smcjax.filters.gaussian._kalman import Kalman
from smcjax.filters.gaussian._smoother import backward_kernels, marginals
from smcjax.networks import _kalman, _steps
from smcjax.networks._online import NetworkRun, NetworkState, in_own_frames
from smcjax.networks._scene import Evidence, Readings, Scene, Track

# On the mean squared step, in standard errors.
_TOLERANCE = 1e-4


class Expectation(NamedTuple):
    """The E-step at some unknowns."""

    filters: _kalman.Belief  # at the last step
    tracks: Track  # smoothed, with the filter's log-likelihood increments
    evidence: Evidence  # summed over time


def run_em(scene: Scene, state: NetworkState, series: Readings, max_iterations: int) -> NetworkRun:
    """Alternate the two steps. The tracks and the score belong to the unknowns that are returned."""
    counts = jax.vmap(lambda readings: readings.seen)(series).sum(axis=0, dtype=jnp.int32)

    def iterate(unknowns: Array, iteration: Array) -> tuple[Array, Expectation, Array]:
        expectation = _expect(scene, unknowns, series)
        evidence = expectation.evidence
        # Far from the answer a linearisation misleads, so the collective step is let in gradually.
        change, _ = jax.vmap(partial(_steps.newton_step, scene, damping=0.25**iteration))(
            _know(unknowns, evidence, counts), evidence.score, evidence.collective_score, scene.free
        )
        converged = jnp.abs(jnp.sum(change * evidence.score)) < _TOLERANCE * len(unknowns)
        converged &= iteration > 0
        return (
            jnp.where(converged | (iteration == max_iterations), unknowns, unknowns + change),
            expectation,
            converged,
        )

    def step(carry: tuple[Array, Expectation, Array], iteration: Array) -> tuple[PyTree, tuple[Array, Array]]:
        after = lax.cond(carry[2], lambda: carry, lambda: iterate(carry[0], iteration))
        return after, (carry[0], after[1].tracks.log_likelihood_increment.sum(axis=0))

    iterations, start = jnp.arange(max_iterations + 1), state.knowledge.unknowns
    iterate = jax.jit(iterate)  # traced once, for its shapes and for the loop
    blank = _trees.zeros(jax.eval_shape(iterate, start, iterations[0]))
    first = (start, blank[1], blank[2])
    (unknowns, last, converged), (path, log_likelihoods) = lax.scan(step, first, iterations)

    per_reading = jax.vmap(lambda node, count: jax.tree.map(lambda leaf: leaf / jnp.maximum(count, 1), node))
    knowledge = _know(unknowns, per_reading(last.evidence, counts), counts)
    tracks = jax.vmap(lambda track: in_own_frames(scene, track, unknowns))(last.tracks)
    tracks = tracks._replace(diagnostics={"log_likelihood": log_likelihoods})
    state = NetworkState(jnp.asarray(len(series.step), jnp.int32), last.filters, knowledge)
    return NetworkRun(state, tracks, path, last.evidence.score, converged)


def _know(unknowns: Array, evidence: Evidence, counts: Array) -> _steps.RMLState:
    return _steps.RMLState(
        unknowns,
        counts,
        evidence.information,
        evidence.steepness,
        counts,
        evidence.collective_information,
        evidence.collective_complete,
    )


def _expect(scene: Scene, unknowns: Array, series: Readings) -> Expectation:
    def step(carry: tuple[_kalman.Belief, Evidence], readings: Readings) -> tuple[PyTree, PyTree]:
        predicted, own = _kalman.predict_readings(scene, carry[0], unknowns, readings)
        filters, track, evidence = _kalman.assimilate(scene, predicted, own, unknowns, readings)
        kept = (track.mean, filters.factor, predicted.mean, own, track.log_likelihood_increment)
        return (filters, jax.tree.map(jnp.add, carry[1], evidence)), kept

    blank = _steps.init_state(scene, unknowns)
    nothing = Evidence(
        jnp.zeros_like(unknowns),
        blank.information,
        blank.steepness,
        blank.collective_complete[:, 0],
        *blank[-2:],
    )
    (filters, evidence), (means, factors, predicted, own, increments) = _loop.scan(
        step, (_kalman.KalmanTracker().start(scene), nothing), series
    )
    period = _kalman.period_of(scene, _trees.take(series.u, 0))
    # The smoother ends a series wherever the step count does not go up by one.
    starts = lax.cummax(jnp.where(series.step == 0, jnp.arange(len(series.step)), 0))
    ages = (jnp.arange(len(series.step)) - starts + 1).astype(jnp.int32)

    def smooth(mean: PyTree, factor: Array, predicted: Array, own: _kalman.Reading, u: PyTree) -> PyTree:
        history = jax.vmap(GaussianState)(mean, factor, step=ages)
        kernels = backward_kernels(Kalman()._joint_with_successor, scene.bound, history, u)
        means, factors = marginals(kernels, Space(period))
        changes = jax.vmap(wrap, (0, None))(means - predicted, period)
        return means, factors, jax.vmap(_kalman.Reading.score_at)(own, changes).sum(axis=0)

    means, factors, score = jax.vmap(smooth, 1, (1, 1, 0))(means, factors, predicted, own, series.u)
    return Expectation(
        filters, _kalman.summarise(scene, means, factors, increments), evidence._replace(score=score)
    )
