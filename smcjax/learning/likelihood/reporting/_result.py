"""What `fit` returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from smcjax._display._printed import Printed
from smcjax._display._summary import Summary
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._snapshot import Snapshot
from smcjax._numerics.cpu import is_compiling
from smcjax.filters._fusing import Execution
from smcjax.filters._method import Method
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood.reporting import _summary
from smcjax.learning.likelihood.reporting._health import FitHealth
from smcjax.learning.likelihood.search._ascent import Status

_MESSAGES = {
    Status.CONVERGED: "The fit converged in {count} iterations.",
    Status.OUT_OF_ITERATIONS: "The fit did not converge in {count} iterations. Raise max_iterations, "
    "start nearer, centre any covariates, or freeze a parameter that the data do not determine.",
    Status.TOO_NOISY: "The fit did not converge in {count} iterations, as its runs are noisy. Use more "
    "particles, pass max_iterations to go on, or freeze a parameter that the data do not "
    "determine.",
    Status.NO_DATA: "The fit did not converge: every observation is missing, so there is no information. "
    "Check how they were read.",
    Status.NOT_FINITE: "At step {step} of the fit, the {what} was not finite. The last good model is "
    "returned. Look for an impossible observation, a root or log at zero, or too large a learning rate.",
    Status.POOR_APPROXIMATION: "The fit did not converge: the Laplace approximation of the path, which "
    "guides it and gives the standard errors, is too poor for this model. Fit with sj.ParticleFilter and "
    "many particles, after giving any sj.Diffuse a proper law (diffuse=False in a ready-made model).",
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


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class NamedMethod:
    """A node with no leaves. All are equal, so that fits by different methods have one tree structure."""

    method: Method | None = dataclasses.field(default=None, compare=False)

    def tree_flatten(self) -> tuple[tuple[()], "NamedMethod"]:
        return (), self if is_concrete(self.method) else NamedMethod()

    @classmethod
    def tree_unflatten(cls, node: "NamedMethod", _: Any) -> "NamedMethod":
        # One compiled function serves fits by any method, and would give them all that of the first.
        return cls() if node.method is not None and is_compiling() else node


class FitResult(Printed):
    """A maximum likelihood estimate, from `sj.fit`. It prints as its `summary()`.

    Attributes:
        model: The fitted model.
        standard_error: Like the model: 0 where frozen, and NaN at a boundary or along a flat direction.
            None if they were not computed.
        log_likelihood: The log marginal likelihood of the fitted model. With particles it is the log of the
            mean likelihood of 16 fresh runs.
        converged: Whether the fit ended near a maximum. `message` says why it stopped.
        num_iterations: How many iterations ran.
        trace: The `log_likelihood` at each iteration, and the `parameters` by name (empty past 1000 numbers).
            Under `jit` or `vmap` it keeps its full length, padded with NaN.
        log_likelihood_error: The Monte Carlo standard error of `log_likelihood`; 0 if nothing is random.
        num_observed: How many numbers were observed; 0 in a result from an older file, which did not say.
        health: Boundaries, flat directions and other cautions, which `message` spells out.
        starts: With `sj.IteratedFiltering`, where each of its S starts ended, best first: (S,)
            `log_likelihood` and `log_likelihood_error`, and `parameters` by name. It prints as a table.
            Else None.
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
    num_observed: Array = eqx.field(kw_only=True, default=0)
    _num_flat: Array = eqx.field(kw_only=True, default=0)  # the entries of the start that are `sj.Diffuse`
    log_likelihood_error: Array = None  # type: ignore[assignment]
    health: FitHealth = None  # type: ignore[assignment]
    starts: Any = None
    _method: Snapshot | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    _named_method: NamedMethod = eqx.field(default=NamedMethod(), kw_only=True, repr=False)
    _execution: Execution = eqx.field(static=True, default=Execution(), kw_only=True, repr=False)

    @property
    def execution(self) -> Execution | None:
        """Why the fit ran on the CPU beside an accelerator; None if it ran where JAX put it."""
        return self._execution if self._execution.is_moved_to_cpu else None

    @property
    def method(self) -> Any:
        """The method used, which prints the reason if it was chosen. A named one may be lost in `jit`."""
        return self._named_method.method if self._method is None else self._method.tree

    @property
    def message(self) -> str:
        """Why the fit stopped, and what to do if it did not converge or needs caution."""
        count = int(self.num_iterations)
        names = [
            name
            for name, bad in zip(self._space.names, np.asarray(self._is_gradient_broken), strict=True)
            if bad
        ]
        what = f"gradient for {', '.join(names[:5])}" if names else "log-likelihood or the update"
        status = _MESSAGES[Status(int(self._status))].format(count=count, step=count - 1, what=what)
        if self.execution is not None:
            status += f" {self.execution}"
        if self.health and self.health.laplace_error is not None:
            status += f" There the Laplace log-likelihood is off by {float(self.health.laplace_error):.2g}."
        return " ".join([status, *(self.health._cautions() if self.health else [])])

    @property
    def aic(self) -> Any:
        """Akaike's criterion, 2 k - 2 `log_likelihood`, for k free numbers. Lower is better."""
        return _summary.aic(self)

    @property
    def bic(self) -> Any:
        """Schwarz's criterion, k log n - 2 `log_likelihood`, for n observed numbers.

        Each flat entry of `sj.Diffuse` uses up one of those, as differencing does, and is not counted in k.
        """
        return _summary.bic(self)

    def summary(self, level: float = _summary.LEVEL) -> Summary:
        """A table of the parameters, with the log-likelihood, AIC, BIC and any caution.

        It is a dict with a row for each number, such as `scale` or `noise[1, 0]`, and has `to_frame()`. A row
        holds the `estimate`, its `standard_error`, the `lower` and `upper` ends of a Wald interval, and a
        `note`: "frozen", "boundary", "undetermined" or "". A bounded number's interval is taken in its log or
        logit, so it keeps within the range.

        Args:
            level: The confidence of the intervals.
        """
        return _summary.summarise(self, level)

    _table = _summary.fit_table
