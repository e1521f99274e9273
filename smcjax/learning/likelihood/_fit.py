"""The verb `fit`."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smcjax._numerics import _random
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._linalg import matmul
from smcjax._numerics._warnings import ConvergenceWarning
from smcjax.filters._method import Method
from smcjax.learning._problem import Problem
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood._ascent import Ascent, Fitter, GradientUpdate, Progress, Status, ascend
from smcjax.learning.likelihood._information import assess
from smcjax.learning.likelihood._scoring import maximise
from smcjax.model._model import Model

__all__ = ["FitResult", "fit"]

# A forward derivative costs about a filter run for each coordinate, so it serves only so many.
_MAX_FORWARD = 64
_MAX_REMAINING_GAIN = 0.25
_MESSAGES = {
    Status.CONVERGED: "The fit converged in {count} iterations.",
    Status.OUT_OF_ITERATIONS: "The fit did not converge in {count} iterations. Raise max_iterations, use "
    "more particles, or freeze a parameter that the data do not determine.",
    Status.NOT_FINITE: "At step {step} of the fit, the {what} was not finite. The last good model is "
    "returned. Look for an impossible observation, a root or log at zero, or too large a learning rate.",
    Status.STALLED: "The fit stalled short of a maximum after {count} iterations. Try another start or "
    "learning rate, or float64.",
}


class Trace(NamedTuple):
    """The course of a fit, along a leading axis of iterations, or of steps for an online fit.

    Attributes:
        log_likelihood: The value at each.
        parameters: The free parameters by name; empty past 1000 numbers.
    """

    log_likelihood: Array
    parameters: dict[str, Array]


class FitResult(eqx.Module):
    """A maximum likelihood estimate, from `sj.fit`.

    Attributes:
        model: The fitted model.
        standard_error: Like the model: 0 where frozen, and NaN if this is no strict maximum. None if they
            were not computed.
        log_likelihood: The log marginal likelihood that the fit reached.
        converged: Whether the fit converged. `message` says why it stopped.
        num_iterations: How many iterations ran.
        trace: The `log_likelihood` at each iteration, and the `parameters` by name (empty past 1000 numbers).
            Under `jit` or `vmap` it keeps its full length, padded with NaN.
    """

    model: Any
    standard_error: Any
    log_likelihood: Array
    converged: Array
    num_iterations: Array
    trace: Trace
    _status: Array
    _is_gradient_broken: Array  # (p,), the coordinates whose gradient was not finite
    _space: ParameterSpace

    @property
    def message(self) -> str:
        """Why the fit stopped, and what to do if it did not converge."""
        count = int(self.num_iterations)
        names = [
            name
            for name, bad in zip(self._space.names, np.asarray(self._is_gradient_broken), strict=True)
            if bad
        ]
        what = f"gradient for {', '.join(names[:5])}" if names else "log-likelihood or the update"
        return _MESSAGES[Status(int(self._status))].format(count=count, step=count - 1, what=what)


def fit(
    model: Model,
    observations: Any,
    method: Method,
    *,
    key: Array | None = None,
    inputs: Any = None,
    frozen: str | Iterable[str] = (),
    optimizer: optax.GradientTransformation | Fitter | None = None,
    max_iterations: int | None = None,
    standard_errors: bool = True,
    progress: Progress | None = None,
) -> FitResult:
    """Estimate the model's parameters by maximum likelihood.

    The default optimiser is BHHH (Berndt, Hall, Hall and Hausman 1974): Newton steps, with the outer product
    of the steps' scores as the Hessian. It needs no tuning. With a Kalman filter it finds the maximum to
    rounding; with particles it averages runs until about 0.01 of log-likelihood is left. Past 64 free numbers
    the default is L-BFGS, or Adam with particles.

    The maximum is a local one. A fit that does not converge warns with its `message`.

    Args:
        model: The model, with its parameters at their starting values.
        observations: (T, ...) arrays with NaN where missing; or an `sj.Panel` or list of series of any
            lengths.
        method: A method that has a likelihood.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`. For several series, one item for each.
        frozen: Names of parameters to hold at their values in `model`, such as `"scale"` or `"network.bias"`.
        optimizer: In place of the default, `sj.EM()`, `sj.IteratedFiltering()` or any optax optimiser, which
            gets minus the log-likelihood in unconstrained coordinates.
        max_iterations: By default 500 for BHHH, 1000 for L-BFGS, Adam or any optax optimiser, 2000 for EM and
            100 for IF2.
        standard_errors: Whether to compute them, from the observed information. There are none past 64 free
            numbers, or with IF2.
        progress: A function `(iteration, log_likelihood)`, called outside compiled code.
    """
    problem, key = Problem.prepare(model, observations, method, inputs, key, frozen)
    if max_iterations is not None:
        max_iterations = check_count("max_iterations", max_iterations)
    fitter = _as_fitter(optimizer, problem, max_iterations)
    search_key, assess_key = _random.split(key)
    outcome = fitter.run(problem, problem.space.coordinates(model), search_key, max_iterations, progress)

    status, culprits, errors = outcome.status, jnp.zeros(problem.space.size, bool), None
    has_failed = is_concrete(outcome) and status == Status.NOT_FINITE
    if has_failed:
        if outcome.num_iterations == 1:
            problem.explain_nan(outcome.tried, search_key)
        culprits = _culprits(problem, outcome.tried, search_key) if fitter.needs_gradient else culprits
    elif standard_errors and fitter.needs_gradient and problem.space.size <= _MAX_FORWARD:
        covariance, gain = assess(problem, outcome.coordinates, assess_key)
        errors = _standard_errors(problem, outcome.coordinates, covariance)
        if not isinstance(fitter, _Scoring):
            # A tiny learning rate also stops changing, far from the maximum.
            status = jnp.where(
                (status == Status.CONVERGED) & (gain > _MAX_REMAINING_GAIN), Status.STALLED, status
            )

    result = FitResult(
        model=model if has_failed and outcome.num_iterations == 1 else problem.model(outcome.coordinates),
        standard_error=errors,
        log_likelihood=outcome.value,
        converged=status == Status.CONVERGED,
        num_iterations=outcome.num_iterations,
        trace=_trace(problem.space, outcome),
        _status=status,
        _is_gradient_broken=culprits,
        _space=problem.space,
    )
    if is_concrete(result.converged) and not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


class _Scoring(Fitter):
    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Ascent:
        return maximise(
            problem.increments,
            start,
            key,
            num_terms=problem.num_rows,
            is_constrained=problem.space.is_constrained,
            is_random=problem.method.is_random,
            max_iterations=max_iterations or 500,
            progress=progress,
        )


class _Optax(Fitter):
    optimizer: optax.GradientTransformation = eqx.field(static=True)

    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Ascent:
        return ascend(
            GradientUpdate(problem.log_likelihood, self.optimizer),
            start,
            self.optimizer.init(start),
            key,
            max_iterations=max_iterations or 1000,
            is_random=problem.method.is_random,
            progress=progress,
        )


def _as_fitter(optimizer: Any, problem: Problem, max_iterations: int | None) -> Fitter:
    if isinstance(optimizer, Fitter):
        return optimizer
    if isinstance(optimizer, optax.GradientTransformation):
        return _Optax(optimizer)
    if optimizer is not None:
        raise TypeError(
            f"optimizer must be an instance such as optax.adam(0.01) or sj.EM(), not {optimizer!r}."
        )
    if problem.space.size <= _MAX_FORWARD:
        return _Scoring()
    return _Optax(_for_many_parameters(problem.method.is_random, max_iterations or 1000))


@functools.cache
def _for_many_parameters(is_random: bool, num_iterations: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.02, num_iterations, 0.05)) if is_random else optax.lbfgs()


@eqx.filter_jit
def _culprits(problem: Problem, coordinates: Array, key: Array) -> Array:
    # Backwards, because a forward derivative spreads NaN to every parameter.
    value, gradient = jax.value_and_grad(problem.log_likelihood)(coordinates, key)
    return jnp.isfinite(value) & ~jnp.isfinite(gradient)


@eqx.filter_jit
def _standard_errors(problem: Problem, coordinates: Array, covariance: Array) -> Any:
    """The delta method, from the coordinates to the parameters."""
    errors = {}
    for name, slopes in jax.jacfwd(problem.space.values)(coordinates).items():
        largest = jnp.abs(slopes).max(axis=-1)
        slopes /= jnp.where(largest > 0, largest, 1.0)[..., None]
        errors[name] = largest * jnp.sqrt(jnp.sum(matmul(slopes, covariance) * slopes, axis=-1))
    everything = ParameterSpace(problem.template)
    zeros = jax.tree.map(jnp.zeros_like, everything.values(jnp.zeros(everything.size)))
    return everything.fill(problem.template, zeros | errors)


def _trace(space: ParameterSpace, outcome: Ascent) -> Trace:
    trace = Trace(outcome.values, space.values(outcome.path) if outcome.path.shape[1] else {})
    if not is_concrete(outcome):
        return trace
    # Slicing on the host compiles nothing for each new length.
    return jax.tree.map(lambda rows: jnp.asarray(np.asarray(rows)[: int(outcome.num_iterations)]), trace)
