"""The verb `self_localize`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, check_values, is_concrete
from smcjax._numerics._settings import verb
from smcjax._numerics.cpu import filter_jit
from smcjax.filters._method import Method
from smcjax.learning.likelihood.search._em import EM
from smcjax.model import _data, _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel
from smcjax.networks import _arguments, _steps
from smcjax.networks._em import run_em
from smcjax.networks._kalman import KalmanTracker
from smcjax.networks._online import NetworkRun, NetworkState, run_online
from smcjax.networks._routes import Routes, SpanningTree, plan
from smcjax.networks._scene import Readings, Scene, Tracker


class LocalizationResult(eqx.Module):
    """Where the nodes are, and their tracks, for T steps, E edges, V nodes and k entries in `position`.

    What depends on a node that is not `located` is NaN in `offsets`, `positions` and `bias`.

    Attributes:
        offsets: (E, k): for edge (i, j), node i's origin in node j's frame.
        positions: (V, k) origins, in the frame of the first located node.
        located: (V,): whether the node's readings fix its origin.
        bias: (V, size of a reading), or None if not asked for.
        trace: (T, E, k) offsets after each step; for EM, at the start and after each iteration.
        mean: (T, V, ...) means of the target in each node's own frame: filtered, or smoothed for EM.
        variance: (T, V, ...) variances of each entry.
        log_likelihood: (V,), of this call's readings as each node finds it; None with particles. While RML
            learns, a nonlinear sensor's first few hundred readings count as noisier than they are.
        score: (E, k): its gradient in the offsets of the spanning tree, with node 0 held still.
        converged: Whether EM converged; None for the other methods.
        failed_at: The first row at which a filter or an offset was NaN, or -1.
        diagnostics: For EM, the `"log_likelihood"` at each iteration. With particles, the (T, V) `"ess"` and
            the `"power"` to which the likelihood was tempered.
        state: The nodes after the last step, from which a run can go on.
    """

    offsets: Array
    positions: Array
    located: Array
    bias: Array | None
    trace: Array
    mean: PyTree
    variance: PyTree
    log_likelihood: Array | None
    score: Array
    converged: Array | None
    failed_at: Array
    diagnostics: dict[str, Array]
    state: NetworkState


class _Layout(NamedTuple):
    edges: Array
    routes: Routes
    tree: SpanningTree
    position: tuple[int, ...]
    free: Array


@verb
def self_localize(
    model: Model,
    observations: Any,
    edges: Any,
    method: Method | EM | Tracker,
    *,
    position: Sequence[int],
    key: Array | None = None,
    inputs: Any = None,
    state: NetworkState | None = None,
    offsets: Any = None,
    learn: bool = True,
    new_target: Any = None,
    bias: Any = False,
    num_rounds: int | None = None,
    loopy: bool = False,
    window: float | None = None,
    max_iterations: int | None = None,
    step_size: float | None = None,
) -> LocalizationResult:
    """Distributed self-localisation of a sensor network, by recursive maximum likelihood (RML) or EM.

    The nodes learn where they are from the target that they track (Kantas 2009, chapters 6 to 8). Their
    frames differ by a shift, not a rotation.

    Args:
        model: One node's model.
        observations: (T, V, ...) arrays for V nodes, with NaN for what a node did not see.
        edges: (E, 2) concrete node numbers, or a `Network`. The graph must be connected.
        method: `sj.Kalman()` for RML, or `sj.EM()` for batch EM; both linearise a nonlinear model, as the EKF
            does. For RML with particles, `sj.ParticleFilter(n)`, `BeliefPropagation` or `Centralized`.
        position: The k entries of the flattened state that a change of frame shifts.
        key: A JAX key, for the particle methods.
        inputs: (T, V, ...) arrays. Either axis may have size 1, for a value that all share.
        state: A result's `state`. With the same other arguments, this call continues that run; EM takes only
            its estimates. It excludes `offsets`.
        offsets: (E, k) first guess: for edge (i, j), node i's origin in node j's frame. None is zero.
        learn: False keeps the offsets, and only tracks.
        new_target: (T,) booleans, true where a new target starts from `model.initial()`. None is one target.
        bias: The entries of the flattened reading to which each node adds an unknown constant: True for all,
            or booleans of shape (m,) or (V, m).
        num_rounds: The rounds of messages at each step. None is enough to cross the network.
        loopy: Loopy belief propagation: messages follow all edges rather than a spanning tree, which counts
            some readings more than once.
        window: The steps that RML remembers, at least 10, for nodes that drift. None is for fixed nodes.
            EM ignores it, with a warning.
        max_iterations: The most iterations of EM; None is 50. RML ignores it, with a warning.
        step_size: For plain gradient steps, as in the thesis: RML moves each offset of the spanning tree by
            this times its score, and node 0 stays at the origin of the model's frame. None takes Newton steps
            with a falling gain, which need no tuning. It excludes `window` and `sj.EM()`.
    """
    _layout.check_model(model)
    tracker, observations = _arguments.as_tracker(method), _data.as_observations(observations)
    if not isinstance(tracker, KalmanTracker) and key is None:
        raise ValueError("The particle forms draw random numbers. Pass key=jax.random.key(0).")
    if state is not None and offsets is not None:
        raise ValueError(
            "A state holds its own offsets. Pass state= to resume or offsets= to start, not both."
        )
    memory = _trees.as_float(np.inf if window is None else window)
    check_values("window, a number of steps,", memory, lambda steps: steps >= 10, "at least 10")
    network, num_steps = _arguments.as_network(edges, observations), _trees.length(observations)
    routes, tree = plan(network, None if num_rounds is None else check_count("num_rounds", num_rounds), loopy)
    position = _arguments.as_position(position, _layout.state_layout(model))
    reading_size = _trees.size(_trees.layout_of(observations, drop_axes=2))
    free = _arguments.as_free(bias, network.num_nodes, len(position), reading_size)
    inputs = _arguments.as_node_inputs(inputs, (num_steps, network.num_nodes))
    layout = _Layout(network.edges, routes, tree, position, free)
    offsets = _arguments.as_offsets(offsets, (len(network.edges), len(position)))
    fresh = _start(model, tracker, layout, jax.tree.map(lambda leaf: leaf[0, 0], inputs), offsets)
    result = _run(
        model,
        tracker,
        layout,
        (observations, inputs, _arguments.as_starts(new_target, num_steps)),
        fresh if state is None else _resume(state, fresh, isinstance(method, EM)),
        None if isinstance(tracker, KalmanTracker) else _random.as_key(key),
        memory,
        _arguments.as_step_size(step_size, method, window),
        bool(learn),
        _arguments.as_iterations(method, max_iterations, window),
    )
    if is_concrete(result.failed_at) and result.failed_at.item() >= 0:
        raise ValueError(
            f"The nodes' estimates became NaN at row {result.failed_at} of the observations. Look for NaN "
            "inputs, a negative scale, a sensor with no noise, or a target predicted exactly on a sensor "
            "that reads its range or bearing: keep the mean of model.initial() off the nodes' origins."
        )
    return result


def _resume(given: Any, fresh: NetworkState, is_batch: bool) -> NetworkState:
    if is_batch and isinstance(given, NetworkState):
        given = NetworkState(fresh.step, fresh.filters, given.knowledge)
    if not _trees.same_shapes(given, fresh):
        raise ValueError(
            "The state does not belong to this run. Pass the `.state` of a result with the same model, "
            "number of nodes, method, position and bias."
        )
    return _trees.cast_like(given, fresh)


@filter_jit
def _start(model: Model, tracker: Tracker, layout: _Layout, u: PyTree, offsets: Array) -> NetworkState:
    scene = Scene(BoundModel(model, u), layout.routes, layout.position, layout.free)
    unknowns = jnp.zeros_like(layout.free).at[:, : scene.num_axes].set(layout.tree.positions(offsets))
    return NetworkState(jnp.zeros((), jnp.int32), tracker.start(scene), _steps.init_state(scene, unknowns))


@filter_jit
def _run(
    model: Model,
    tracker: Tracker,
    layout: _Layout,
    data: tuple[PyTree, PyTree, Array],
    state: NetworkState,
    key: Array | None,
    window: Array,
    step_size: Array | None,
    learn: bool,
    max_iterations: int | None,
) -> LocalizationResult:
    observations, inputs, starts = data
    bound = BoundModel(model, jax.tree.map(lambda leaf: leaf[0, 0], inputs))
    scene = Scene(bound, layout.routes, layout.position, layout.free)
    steps = state.step + jnp.arange(len(starts), dtype=jnp.int32)
    series = Readings(observations, inputs, jnp.where(starts, 0, steps))
    if max_iterations is None:
        constant_step = None if step_size is None else _steps.ConstantStep(step_size, layout.tree)
        outcome = run_online(scene, tracker, state, series, key, window, constant_step, learn)
    else:
        outcome = run_em(scene, state, series, max_iterations if learn else 0)
    return _report(scene, layout, outcome, learn)


def _report(scene: Scene, layout: _Layout, outcome: NetworkRun, learn: bool) -> LocalizationResult:
    size, (first, second), tracks = scene.num_axes, layout.edges.T, outcome.tracks
    unknowns = outcome.state.knowledge.unknowns
    located = _steps.is_located(scene, outcome.state.knowledge.information) | (not learn)
    known = jnp.where(located[:, None], unknowns, jnp.nan)
    broken = jax.vmap(_trees.has_nan)(tracks.mean)
    broken = broken.at[-1].set(broken[-1] | _trees.has_nan(unknowns))
    increments = tracks.log_likelihood_increment
    return LocalizationResult(
        offsets=known[first, :size] - known[second, :size],
        positions=known[:, :size] - known[jnp.argmax(located), :size][None],
        located=located,
        bias=known[:, size:] if known.shape[1] > size else None,
        trace=outcome.path[:, first, :size] - outcome.path[:, second, :size],
        mean=tracks.mean,
        variance=tracks.variance,
        log_likelihood=None if increments is None else increments.sum(axis=0),
        score=layout.tree.edge_scores(outcome.score[:, :size], len(first)),
        converged=outcome.converged,
        failed_at=jnp.where(broken.any(), jnp.argmax(broken), -1).astype(jnp.int32),
        diagnostics=tracks.diagnostics,
        state=outcome.state,
    )
