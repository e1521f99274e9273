"""One step's filtering problem: prior(x | parent) times likelihood(y | x)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._contracts import check_arrays, floats
from smcjax._numerics._jaxpr import interpret
from smcjax._numerics._reverse_only import in_both_modes, is_reverse_only
from smcjax._numerics._spaces import Space, Span
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.distributions._foreign import Foreign, is_distribution
from smcjax.distributions._potential import Potential, can_be_drawn
from smcjax.model import _layout
from smcjax.model._model import Model

Result = TypeVar("Result")

# Below this many rows, drawing their noise in a pass of its own saves nothing.
_BULK = 64


class Draws(NamedTuple):
    """Draws along a leading axis. `log_validity` is 0, or NaN where the distribution was not valid."""

    values: PyTree
    log_validity: Array


def is_drawn_in_bulk(law: Distribution, count: int) -> bool:
    """Whether so many draws take their normal noise in pairs, rather than each by `sample_at`."""
    return law.is_gaussian and count >= _BULK


def bulk_noise(law: Distribution, key: Array, count: int, *, is_sharded: bool) -> Array | None:
    """The (count, k) noise for draws of such a law, or None where each should make its own."""
    # The two draws of a pair lie far apart, so on a mesh they would have to travel.
    if is_sharded or not is_drawn_in_bulk(law, count):
        return None
    return _random.bulk_normal(key, (count, law.noise_size or 0))


def draw_each(
    distribution_at: Callable[[PyTree], Distribution],
    key: Array,
    conditions: PyTree,
    *,
    is_sharded: bool = False,
) -> Draws:
    """One draw for each row of `conditions`, with all the noise generated in bulk."""
    count = _trees.length(conditions)
    noise = bulk_noise(distribution_at(_trees.take(conditions, 0)), key, count, is_sharded=is_sharded)

    def draw(condition: PyTree, index: Array, noise: Array | None) -> Draws:
        distribution = distribution_at(condition)
        value = distribution.sample_at(key, index) if noise is None else distribution.from_noise(noise)
        return Draws(value, nan_unless(distribution.is_valid, jnp.zeros(())))

    return jax.vmap(draw)(conditions, jnp.arange(count, dtype=jnp.uint32), noise)


class BoundModel(eqx.Module):
    """A model, checked against one row of inputs, with the work that no step changes already done.

    The compiler does not move a factorisation out of a loop. So the matrices of the three laws that
    depend on neither x nor u are computed here, and put in place at each step.
    """

    model: Model
    _matrices: dict[str, dict[int, Array]]
    _layouts: tuple[tuple[Any, Any], ...] = eqx.field(static=True)
    _observes_inputs: bool = eqx.field(static=True)  # whether the observation may read a real input
    _reverse_only: tuple[str, ...] = eqx.field(static=True)  # the methods that hold a `jax.custom_vjp`
    # The rotations and poses of the initial law, the transition and the observation.
    _spans: tuple[tuple[Span, ...], ...] = eqx.field(static=True)

    def __init__(self, model: Model, u: PyTree) -> None:
        state = _layout.state_layout(model)
        x = _trees.zeros(state)
        found = {"transition": _inspect(model, "transition", x, u)}
        _layout.check_transition(model, state, found["transition"].layout)
        found |= {"observation": _inspect(model, "observation", x, u), "initial": _inspect(model, "initial")}
        self.model = model
        self._matrices = {method: own.matrices for method, own in found.items()}
        self._layouts = tuple(
            (tuple(jax.tree.leaves(layout)), jax.tree.structure(layout))
            for layout in (state, found["observation"].layout)
        )
        self._observes_inputs = found["observation"].reads_u
        self._reverse_only = tuple(method for method, own in found.items() if own.is_reverse_only)
        self._spans = tuple(found[method].spans for method in ("initial", "transition", "observation"))

    @property
    def state_layout(self) -> PyTree:
        leaves, structure = self._layouts[0]
        return structure.unflatten(leaves)

    @property
    def state_spans(self) -> tuple[Span, ...]:
        """A part of the state is on a group if its initial law or its transition says so."""
        spans = sorted({*self._spans[0], *self._spans[1]}, key=lambda span: span.start)
        if len({span.start for span in spans}) < len(spans):
            raise ValueError(
                f"{type(self.model).__name__}.initial and .transition put one part of the state on different "
                "groups. Give both the same one."
            )
        return tuple(spans)

    @property
    def observation_space(self) -> Space:
        """The observation's rotations and poses. Its angles are known only to its law."""
        return Space(None, self._spans[2])

    @property
    def has_groups(self) -> bool:
        """Whether the state or the observation holds a rotation or a pose."""
        return any(self._spans)

    @property
    def variance_layout(self) -> PyTree:
        return Space(None, self.state_spans).tangent_layout(self.state_layout)

    def at(self, index: Array, y: PyTree, u: PyTree) -> "Target":
        """The problem at step `index`. y is None where nothing is observed, as in a simulation."""
        leaves, structure = self._layouts[1]
        if y is not None and leaves:
            y = _layout.conform_observation(self.model, y, structure.unflatten(leaves))
        target = Target(self, index, y, u)
        if y is None or not self._observes_inputs:
            return target
        return dataclasses.replace(target, _observation_u=_without_unused_nan(target))

    def call(self, method: str, *arguments: PyTree) -> Distribution:
        distribution = _call(self.model, method, arguments, method in self._reverse_only)
        if not self._matrices[method]:
            return distribution
        structure: Any
        leaves, structure = jax.tree.flatten(distribution)
        return structure.unflatten(self._matrices[method].get(at, leaf) for at, leaf in enumerate(leaves))


class Target(eqx.Module):
    """One step's problem, as a method, a proposal or a resampler sees it: prior times likelihood.

    At the first step `prior` is the initial distribution and ignores its parent, so code written against it
    serves every step. The verbs make targets; you never need to.

    Attributes:
        bound: Internal. Use `model` instead.
        index: The step, from 0.
        y: The observation, in the shape that the model gives it, with NaN where missing.
        u: This step's row of the inputs, or None.
        is_first: A Python boolean. Your hook is traced twice, once for the first step and once for the rest.
        mesh: Internal. The devices over which the particles are spread, or None.
    """

    bound: BoundModel
    index: Array
    y: PyTree
    u: PyTree
    is_first: bool = eqx.field(static=True, default=False)
    mesh: Mesh | None = eqx.field(static=True, default=None)
    _is_branched: bool = eqx.field(static=True, default=False)  # until then, `prior` is the transition
    _observation_u: PyTree = None  # u, with numbers for any NaN that only missing entries read

    @property
    def model(self) -> Model:
        """The model, with its parameters."""
        return self.bound.model

    @property
    def layout(self) -> PyTree:
        """The shapes and types of one state."""
        return self.bound.state_layout

    def branch(self, function: Callable[["Target"], Result]) -> Result:
        """Call a function on this target, with `is_first` set as the step number requires.

        Args:
            function: Takes a target. Its result has the same shapes at the first step as at the rest.
        """
        if self._is_branched:
            return function(self)
        first, later = (dataclasses.replace(self, is_first=flag, _is_branched=True) for flag in (True, False))
        return lax.cond(self.index == 0, lambda: function(first), lambda: function(later))

    def prior(self, parent: PyTree) -> Distribution:
        """The distribution of this step's state, given its parent.

        Args:
            parent: One state of the step before.
        """
        if self.is_first:
            return self.bound.call("initial")
        return self.bound.call("transition", parent, self.u)

    def observation(self, x: PyTree) -> Distribution:
        """The distribution of y, given the state.

        Args:
            x: One state of this step.
        """
        return self.bound.call(
            "observation", x, self.u if self._observation_u is None else self._observation_u
        )

    def log_likelihood(self, x: PyTree) -> Array:
        """The log density of the entries of y that are not missing, as a scalar.

        Args:
            x: One state of this step.
        """
        law = self.observation(x)
        log_likelihood = law.observed_log_prob(self.y)
        check_arrays(f"{type(law).__name__}.log_prob", "one sum over the entries,", log_likelihood, floats())
        return log_likelihood

    def sample_prior(self, key: Array, parents: PyTree) -> Draws:
        """Draw a child of each parent from `prior`.

        Args:
            key: A JAX key.
            parents: (N, ...) states of the step before.

        Returns:
            `(children, log_validity)`: (N, ...) states, and (N,) terms for their log weights. A term is 0, or
            NaN where the law's parameters were out of range.
        """
        draws = draw_each(self.prior, key, parents, is_sharded=self.mesh is not None)
        return draws._replace(values=_trees.cast_like(draws.values, self.layout))

    @property
    def is_observed(self) -> Array:
        """Whether any entry of y is present."""
        return ~jnp.isnan(_trees.flatten(self.y)).all()

    @property
    def period(self) -> Array | None:
        """The flat state's periods. An entry is an angle if its initial law or its transition says so.

        It raises if the state holds a rotation or a pose, whose entries cannot be added or averaged.
        """
        return self._space.period

    @property
    def _space(self) -> Space:
        initial = self.bound.call("initial")._space.periods
        later = self.bound.call("transition", _trees.zeros(self.layout), self.u)._space.periods
        if initial is None or later is None:
            return Space(later if initial is None else initial, self.bound.state_spans)
        return Space(jnp.minimum(initial, later), self.bound.state_spans)


def _without_unused_nan(target: Target) -> PyTree:
    """The inputs, with ones for NaN if that reaches the law of missing entries and of no others.

    Those entries are masked, but a derivative would still multiply their zero by the NaN.
    """
    still = stop_gradient(target)

    def is_masked() -> Array:
        law = still.observation(jax.tree.map(jnp.ones_like, _trees.zeros(still.layout)))
        is_reached = _trees.has_nan((eqx.filter(law, eqx.is_inexact_array), 0.0))
        if isinstance(law, Foreign | Potential):  # a function hides its arrays
            is_reached |= jnp.isnan(law.log_prob(jax.tree.map(jnp.nan_to_num, still.y)))
        return is_reached & ~jnp.isnan(law.observed_log_prob(still.y))

    try:
        fills = _trees.has_nan(still.u) & is_masked()
    except TypeError:  # a law with no density
        return target.u
    return jax.tree.map(lambda leaf: jnp.where(fills & jnp.isnan(leaf), jnp.ones_like(leaf), leaf), target.u)


def _call(model: Model, method: str, arguments: tuple[PyTree, ...], has_reverse_rule: bool) -> Distribution:
    law = functools.partial(_layout.call, model, method, *arguments)
    return in_both_modes(law) if has_reverse_rule else law()


class _Inspection(NamedTuple):
    """What the trace of one of the model's methods shows."""

    layout: PyTree  # of a draw; None with no sampler
    matrices: dict[int, Array]  # the constant leaves, by position, if any of them is a matrix
    reads_u: bool  # whether a real input is read
    is_reverse_only: bool
    spans: tuple[Span, ...]


def _inspect(model: Model, method: str, *arguments: PyTree) -> _Inspection:
    layout, has_reverse_rule, is_opaque = None, False, False
    positions: list[int] = []
    spans: list[Span] = []

    def matrices(*arguments: PyTree) -> list[Array]:
        nonlocal layout, has_reverse_rule, is_opaque
        distribution = _layout.call(model, method, *arguments)
        if method == "transition" or (method == "observation" and can_be_drawn(distribution)):
            layout = distribution.layout
        spans.extend(distribution._spans)
        leaves = jax.tree.leaves(distribution)
        # A simulator's code is not in this trace. An object that is no pytree cannot be taken out of one.
        if any(map(callable, leaves)) and can_be_drawn(distribution):
            has_reverse_rule = is_reverse_only(jax.make_jaxpr(distribution.sample)(jax.random.key(0)))
        is_opaque = any(map(is_distribution, leaves))
        positions.extend(at for at, leaf in enumerate(leaves) if isinstance(leaf, Array))
        return [leaves[at] for at in positions]

    graph, outputs = jax.make_jaxpr(matrices, return_shape=True)(*arguments)
    read: set[str] = set()

    def sources_of(equation: Any, operands: list[set[str]]) -> list[set[str]]:
        sources = set().union(*operands)
        read.update(sources)
        return [sources] * len(equation.outvars)

    # Each array stands for the set of the arguments from which it is computed.
    x = jax.tree.leaves(arguments[:1])
    given = [{"x"} for _ in x] + [{"real u" if _trees.is_real(u) else "u"} for u in graph.in_avals[len(x) :]]
    found = interpret(graph, given, lambda _: set(), sources_of)
    reads_u = "real u" in read.union(*found)
    fixed = {at: output for at, output, sources in zip(positions, outputs, found, strict=True) if not sources}
    has_reverse_rule = (has_reverse_rule or is_reverse_only(graph)) and not is_opaque
    if not any(output.ndim >= 2 for output in fixed.values()):
        return _Inspection(layout, {}, reads_u, has_reverse_rule, tuple(spans))
    leaves = jax.tree.leaves(_call(model, method, arguments, has_reverse_rule))
    return _Inspection(layout, {at: leaves[at] for at in fixed}, reads_u, has_reverse_rule, tuple(spans))
