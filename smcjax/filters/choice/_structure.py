"""What a model's trace proves of it. Its arrays are abstract, so a fact holds for all their values."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._continuity import may_jump
from smcjax._numerics._dependence import Degree, degrees, depends_on
from smcjax._numerics._names import path_name
from smcjax.distributions._base import Distribution
from smcjax.distributions._compound import independent_parts
from smcjax.distributions._diffuse import Diffuse, diffuse_entries
from smcjax.distributions._discrete import Binomial, Categorical
from smcjax.distributions._multivariate_normal import MultivariateNormal
from smcjax.filters.finite._values import _sizes, count_values
from smcjax.filters.gaussian._linear_system import nonlinear_part
from smcjax.filters.rao_blackwellised._conditional_kalman import _pieces
from smcjax.filters.whole_path._concavity import is_log_concave
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._parameters import declared
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target

Fact = TypeVar("Fact")

_LAWS = ("initial", "transition", "observation")


class FiniteValues(NamedTuple):
    """How many values each entry of the state has."""

    sizes: tuple[int, ...]
    is_initial: bool  # whether the initial law has them all
    is_proved: bool  # if not, a binomial's count is computed, and only a run shows that it stays among them


class Structure:
    """The facts about one form of model. Each is traced once, when it is first asked for."""

    def __init__(self, form: _layout.Form) -> None:
        self._model, self._y, self._u = form.structure.unflatten(form.leaves)
        self.name = type(self._model).__name__
        self.layout = _layout.state_layout_of(_layout.Form.of(self._model))
        self.size = _trees.size(self.layout)

    def _prove(self, fact: Callable[[Target, PyTree], Fact]) -> Fact:
        found = []

        def trace(model: Model, x: PyTree, y: PyTree, u: PyTree) -> None:
            found.append(fact(BoundModel(model, u).at(jnp.ones((), int), y, u), x))

        eqx.filter_eval_shape(trace, self._model, self.layout, self._y, self._u)
        return found[0]

    @functools.cached_property
    def is_linear_gaussian(self) -> bool:
        def fact(target: Target, x: PyTree) -> bool:
            parts = [part for name in _LAWS for part in _parts(target, name, x)]
            are_gaussian = all(isinstance(part, Diffuse) or _is_gaussian(part) for part in parts)
            return are_gaussian and nonlinear_part(target) is None

        return _trees.is_real(self.layout) and self._prove(fact)

    @functools.cached_property
    def has_groups(self) -> bool:
        """Whether the state or the observation holds a rotation or a pose."""
        return self._prove(lambda target, x: target.bound.has_groups)

    @functools.cached_property
    def is_diffuse(self) -> bool:
        return self._prove(lambda target, x: len(diffuse_entries(_layout.call(target.model, "initial"))) > 0)

    @functools.cached_property
    def finite_values(self) -> FiniteValues | None:
        return None if any(map(_trees.is_real, jax.tree.leaves(self.layout))) else self._prove(_finite_values)

    @functools.cached_property
    def linear_parts(self) -> tuple[str, ...]:
        """Parts of the state that are linear and Gaussian given the others. Never all of them."""
        return self._prove(_linear_parts) if len(jax.tree.leaves(self.layout)) > 1 else ()

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether the state is real, and the laws have no edges and no thresholds."""

        def fact(target: Target, x: PyTree) -> bool:
            try:
                _path_problem(target)
            except TypeError:
                return False
            return not _jumps_with_state(target, x, _LAWS[1:])

        return _trees.is_real(self.layout) and self._prove(fact)

    @functools.cached_property
    def is_log_concave(self) -> bool:
        """Whether the posterior of the whole path is, so that it has one mode. Ask it of a smooth model."""
        return self._prove(lambda target, x: is_log_concave(_path_problem(target)))

    @functools.cached_property
    def has_gaussian_noise(self) -> bool:
        """Whether every law is Gaussian, and the state reaches the observation only through its mean."""

        def fact(target: Target, x: PyTree) -> bool:
            are_gaussian = all(part.is_gaussian for name in _LAWS for part in _parts(target, name, x))
            return are_gaussian and degrees(lambda x: target.observation(x).factor, x) == Degree.CONSTANT

        return self._prove(fact)

    @functools.cached_property
    def has_gradient(self) -> bool:
        """Whether a particle filter's derivative estimates the score."""
        return self._prove(_has_gradient)


def structure_of(model: Model, series: Series) -> Structure:
    rows = _trees.layout_of((series.observations, series.inputs), 1)
    return _structure_of(_layout.Form.of((model, *rows)), jnp.result_type(float))


@functools.lru_cache(maxsize=64)
def _structure_of(form: _layout.Form, precision: Any) -> Structure:
    """The precision is in the key since it sets the state's type."""
    return Structure(form)


def _parts(target: Target, name: str, x: PyTree, model: Model | None = None) -> list[Distribution]:
    arguments = () if name == "initial" else (x, target.u)
    return independent_parts(_layout.call(target.model if model is None else model, name, *arguments))


def _path_problem(target: Target) -> PathProblem:
    series = Series(*jax.tree.map(lambda leaf: leaf[None], (target.y, target.u)))
    return PathProblem(target.model, series, "A whole-path method")


def _is_gaussian(part: Distribution) -> bool:
    return part.is_gaussian and part._space.is_flat


def _is_affine(part_at: Callable[[PyTree], Distribution], values: PyTree) -> bool:
    """Whether the part is Gaussian, with a mean affine in the values, and noise free of them."""
    if not _is_gaussian(part_at(values)):
        return False
    mean, factor = degrees(lambda at: (_trees.flatten(part_at(at).mean), part_at(at).factor), values)
    return mean != Degree.NONLINEAR and factor == Degree.CONSTANT


def _finite_values(target: Target, x: PyTree) -> FiniteValues | None:
    try:
        first = count_values(target.model, target.layout)
    except TypeError:
        return None
    # A count that is a constant must not be traced.
    with jax.ensure_compile_time_eval():
        law = _layout.call(target.model, "transition", x, target.u)
        try:
            sizes = tuple(np.maximum(first, _sizes(law, "the transition")).tolist())
        except TypeError:
            is_checked = all(isinstance(part, Binomial | Categorical) for part in independent_parts(law))
            return FiniteValues(first, True, False) if is_checked else None
    return FiniteValues(sizes, sizes == first, True)


def _linear_parts(target: Target, x: PyTree) -> tuple[str, ...]:
    """Greedily, in the order of the state."""
    paths, leaves = zip(*jax.tree.leaves_with_path(x), strict=True)
    real = [at for at, leaf in enumerate(leaves) if _trees.is_real(leaf)]
    chosen: list[int] = []
    for at in real:
        if len(chosen) + 1 < len(leaves) and _is_linear_in(target, x, [*chosen, at]):
            chosen.append(at)
    return tuple(path_name(paths[at]) for at in chosen)


def _is_linear_in(target: Target, x: PyTree, chosen: list[int]) -> bool:
    """Whether each part that draws or reads these leaves of the state is Gaussian, and affine in them."""
    tree: Any
    leaves, tree = jax.tree.flatten(x)
    values, key = {at: leaves[at] for at in chosen}, jax.random.key(0)
    pieces = _pieces(target.observation(x), target.y)

    def part_at(name: str, index: int, values: dict[int, PyTree]) -> Distribution:
        return _parts(target, name, tree.unflatten(values.get(*own) for own in enumerate(leaves)))[index]

    def use(name: str, index: int, values: dict[int, PyTree]) -> PyTree:
        part = part_at(name, index, values)
        return part.observed_log_prob(pieces[index]) if name == "observation" else part.sample(key)

    for name in _LAWS:
        end = 0
        for index, part in enumerate(_parts(target, name, x)):
            start, end = end, end + (0 if name == "observation" else len(jax.tree.leaves(part.layout)))
            draws_one = any(start <= at < end for at in chosen)
            is_coupled = draws_one or depends_on(functools.partial(use, name, index), values)
            if is_coupled and not _is_affine(functools.partial(part_at, name, index), values):
                return False
    return True


def _numbers(part: Distribution) -> PyTree:
    """What the model's own code gives a law: its real parameters, or a draw if it has no density."""
    if part.has_density is False:
        return part.sample_at(jax.random.key(0), 0)
    # An angle is wrapped, and a factorisation tests its pivots. Neither is a threshold of the model.
    if not part._space.is_flat:
        return None
    return part.mean if isinstance(part, MultivariateNormal) else eqx.filter(part, eqx.is_inexact_array)


def _jumps_with_state(target: Target, x: PyTree, names: tuple[str, ...]) -> bool:
    return may_jump(lambda x: [_numbers(part) for name in names for part in _parts(target, name, x)], x)


def _parameter_flags(model: Model) -> PyTree:
    """True at the real arrays of the fields that are declared as parameters."""
    names = {name for name, _ in declared(model)}
    return jax.tree.map_with_path(
        lambda path, leaf: path[0].name in names and eqx.is_inexact_array(leaf), model
    )


def _has_gradient(target: Target, x: PyTree) -> bool:
    arrays, others = eqx.partition(target.model, _parameter_flags(target.model))

    def jumps_with_parameters(name: str) -> bool:
        def numbers(arrays: PyTree) -> PyTree:
            return [_numbers(part) for part in _parts(target, name, x, eqx.combine(arrays, others))]

        return may_jump(numbers, arrays)

    simulated = [part for name in _LAWS[:2] for part in _parts(target, name, x) if part.has_density is False]
    if not all(_trees.is_real(part.layout) for part in simulated):
        return False
    has_threshold = _jumps_with_state(target, x, _LAWS[1:])
    # A simulated state moves with the parameters, across any threshold. A state with a density stays put.
    if simulated:
        return not (has_threshold or any(map(jumps_with_parameters, _LAWS[:2])))
    return not (has_threshold and any(map(jumps_with_parameters, _LAWS[1:])))
