"""Whether the posterior of a whole path is log-concave, and so has one mode, proved from the model's trace.

It is if the states are affine in Gaussian noise, and each observation's log density is concave in the state.
That is known of a few families, for a parameter that is an affine function of the state, or the exponential
or the logistic function of one. The proof holds for all values of the model's parameters and inputs.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._dependence import Degree, _degrees_of, degrees
from smcjax._numerics._inheritance import inherits
from smcjax._numerics._jaxpr import body_of, interpret
from smcjax.distributions._base import Distribution
from smcjax.distributions._bounded_normal import CensoredNormal, TruncatedNormal
from smcjax.distributions._compound import independent_parts
from smcjax.distributions._continuous import Normal
from smcjax.distributions._discrete import Binomial, NegativeBinomial, Poisson
from smcjax.distributions._positive import Exponential, Gamma, LogNormal
from smcjax.distributions._rounded_normal import RoundedNormal
from smcjax.distributions._trials import Bernoulli
from smcjax.filters.whole_path._problem import PathProblem


class _Form(enum.Enum):
    """What each entry of an array is, where a is affine in the state and c does not read it."""

    ONE = "1"
    CONSTANT = "c"
    AFFINE = "a"
    EXPONENTIAL = "c exp(a)"
    ONE_PLUS_EXPONENTIAL = "1 + c exp(a)"
    LOGISTIC = "1 / (1 + c exp(a))"
    UNKNOWN = "anything"


_CONSTANTS = {_Form.ONE, _Form.CONSTANT}

# A family, a parameter, and a form of it in which the log density is concave if the others are constant.
_CONCAVE: tuple[tuple[type[Distribution], str, _Form], ...] = (
    (Normal, "scale", _Form.EXPONENTIAL),
    (Poisson, "rate", _Form.AFFINE),
    *((family, "rate", _Form.EXPONENTIAL) for family in (Poisson, NegativeBinomial, Gamma, Exponential)),
    *((family, "probability", _Form.LOGISTIC) for family in (Binomial, Bernoulli)),
    *((kind, "loc", _Form.AFFINE) for kind in (LogNormal, CensoredNormal, TruncatedNormal, RoundedNormal)),
)

# These pick or move entries, and so keep any form.
_REARRANGING = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gather", "reshape", "rev"}
    | {"select_n", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"}
)
_PRODUCTS = frozenset({"mul", "div", "neg", "sqrt", "rsqrt", "square", "integer_pow"})
# The result's form, from a primitive and its operands' forms.
_RULES = {
    ("exp", _Form.AFFINE): _Form.EXPONENTIAL,
    ("exp2", _Form.AFFINE): _Form.EXPONENTIAL,
    ("pow", _Form.CONSTANT, _Form.AFFINE): _Form.EXPONENTIAL,
    ("pow", _Form.EXPONENTIAL, _Form.CONSTANT): _Form.EXPONENTIAL,
    ("log", _Form.EXPONENTIAL): _Form.AFFINE,
    ("logistic", _Form.AFFINE): _Form.LOGISTIC,
    ("add", _Form.ONE, _Form.EXPONENTIAL): _Form.ONE_PLUS_EXPONENTIAL,
    ("add", _Form.EXPONENTIAL, _Form.ONE): _Form.ONE_PLUS_EXPONENTIAL,
    ("div", _Form.ONE, _Form.ONE_PLUS_EXPONENTIAL): _Form.LOGISTIC,
}


def is_log_concave(problem: PathProblem) -> bool:
    """False means only that there is no proof."""
    x, u = jnp.zeros(problem.state_size), _trees.take(problem.series.inputs, 0)

    def states(both: tuple[Array, Array]) -> Array:
        return jnp.concatenate([problem.begin(*both)[0], problem.advance(u, *both)[0]])

    def parts(x: Array) -> list[Distribution]:
        return independent_parts(problem.bound.call("observation", problem.unflatten(x), u))

    return (
        problem.is_driven_by_noise
        and degrees(states, (x, jnp.zeros(problem.size))) != Degree.NONLINEAR
        and all(_is_concave(lambda x, at=at: parts(x)[at], x) for at in range(len(parts(x))))  # type: ignore[misc]
    )


def _is_concave(law_at: Callable[[Array], Distribution], x: Array) -> bool:
    law = law_at(x)
    if law.is_gaussian and law.period is None:
        mean, factor = degrees(lambda x: (_trees.flatten(law_at(x).mean), law_at(x).factor), x)
        if mean != Degree.NONLINEAR and factor == Degree.CONSTANT:
            return True
    known = [
        (name, form)
        for family, name, form in _CONCAVE
        if inherits(law, family, "log_prob", "observed_log_prob", "_log_probs")
    ]
    if not known:
        return False
    # A private field follows from the public ones.
    names = [name for name, value in vars(law).items() if name[0] != "_" and isinstance(value, Array)]
    graph = jax.make_jaxpr(lambda x: [getattr(law_at(x), name) for name in names])(x)
    forms = zip(names, interpret(graph, [_Form.AFFINE], _form_of_constant, _forms_of), strict=True)
    varying = [(name, form) for name, form in forms if form not in _CONSTANTS]
    return not varying or (len(varying) == 1 and varying[0] in known)


def _form_of_constant(array: Any) -> _Form:
    is_one = isinstance(array, np.ndarray) and array.shape == () and array == 1
    return _Form.ONE if is_one else _Form.CONSTANT


def _forms_of(equation: Any, operands: list[_Form]) -> list[_Form]:
    name, varying = equation.primitive.name, set(operands) - _CONSTANTS
    if varying and (body := body_of(equation)) is not None:
        return interpret(body, operands, _form_of_constant, _forms_of)
    is_cast = name == "convert_element_type" and equation.params["new_dtype"] in (np.float32, np.float64)
    keeps_form = is_cast or name in _REARRANGING or (name in _PRODUCTS and varying == {_Form.EXPONENTIAL})
    form = _Form.UNKNOWN
    if not varying:
        form = _Form.CONSTANT
    elif (name, *operands) in _RULES:
        form = _RULES[(name, *operands)]
    elif varying == {_Form.AFFINE}:
        given = [Degree.CONSTANT if operand in _CONSTANTS else Degree.AFFINE for operand in operands]
        form = _Form.UNKNOWN if Degree.NONLINEAR in _degrees_of(equation, given) else _Form.AFFINE
    elif keeps_form and len(varying) == 1:
        (form,) = varying
    return [form] * len(equation.outvars)
