"""What the verbs `filter` and `smooth` return, and what a smoother is given."""

import dataclasses
from typing import Any

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from smcjax._display._printed import Printed
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._snapshot import Snapshot
from smcjax.filters._fusing import Execution
from smcjax.filters._health import Health
from smcjax.filters._printing import panel_table, run_table
from smcjax.model._panel import Panel
from smcjax.model._series import Series


class FilterResult(Printed):
    """A filter's estimates. Arrays have a leading time axis over the T observations of this call.

    Attributes:
        log_likelihood: The log marginal likelihood of the whole run, with the calls that it was resumed
            from; None if the method has none.
        log_likelihood_increments: (T,) values of log p(y_t | earlier y), or None.
        mean: (T, ...) filtering means, shaped like the state.
        variance: (T, ...) variances of each entry.
        ess: (T,) effective sample sizes; None for a method with no weights.
        failed_at: The first step of the whole run, from 0, whose observation was impossible; or -1.
        diagnostics: The method's own (T, ...) arrays, by name.
        state: The filter after the last step, from which a run or a forecast can go on.
        history: The state at every step, if asked for.
        health: Whether this call's run can be trusted. The verbs fill it in.
    """

    log_likelihood: Array | None
    log_likelihood_increments: Array | None
    mean: PyTree
    variance: PyTree
    ess: Array | None
    failed_at: Array
    diagnostics: dict[str, Array]
    state: Any
    history: Any
    health: Health = None  # type: ignore[assignment]
    _method: Snapshot | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    _execution: Execution = eqx.field(static=True, default=Execution(), kw_only=True, repr=False)

    @property
    def execution(self) -> Execution:
        """Whether a fused kernel, XLA's path or the CPU beside an accelerator made this result, and why."""
        return self._execution

    @property
    def method(self) -> Any:
        """The method that the verb chose, which prints the reason; None if the call named one."""
        return None if self._method is None else self._method.tree

    @staticmethod
    def _of_steps(state: Any, estimates: Any, history: Any) -> "FilterResult":
        """From the last state, and every step's estimate and state."""
        return FilterResult(
            log_likelihood=state.log_likelihood,
            log_likelihood_increments=estimates.log_likelihood_increment,
            mean=estimates.mean,
            variance=estimates.variance,
            ess=estimates.ess,
            failed_at=state.failed_at,
            diagnostics=estimates.diagnostics,
            state=state,
            history=history,
        )

    def to_frame(self, **options: Any) -> Any:
        """A pandas DataFrame with a row for each step.

        Args:
            **options: Those of `smcjax.tables.to_frame`.
        """
        from smcjax.tables import to_frame

        return to_frame(self, **options)

    _table = run_table


class Filtered(FilterResult):
    """What `Method.smooth` is given: a `FilterResult` with its history, and what it was run on.

    Attributes:
        series: The observations and the inputs.
        key: The filter's key, or None.
    """

    series: Series = eqx.field(kw_only=True)
    key: Array | None = eqx.field(kw_only=True)


class SmoothResult(Printed):
    """A smoother's estimates. `Method.smooth` needs to give only the first two.

    Attributes:
        mean: (T, ...) smoothed means, shaped like the state.
        variance: (T, ...) variances of each entry.
        paths: (T, num_paths, ...) joint draws; None with a lag, or with no key.
        log_likelihood: As in `FilterResult`.
        failed_at: As in `FilterResult`.
        pairs: For EM, from `Method.smooth` alone: two arrays of (T, M, ...) points that stand for
            x_{t-1} and x_t. None lets EM take them from `paths`.
        health: As in `FilterResult`.
        pair_weights: (T, M) probabilities of the `pairs`, if they are not equal.
    """

    mean: PyTree
    variance: PyTree
    paths: PyTree = None
    log_likelihood: Array | None = None
    failed_at: Array = None  # type: ignore[assignment]  # the verb fills it in
    pairs: tuple[PyTree, PyTree] | None = None
    health: Health = None  # type: ignore[assignment]
    pair_weights: Array | None = None
    _method: Snapshot | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    _execution: Execution = eqx.field(static=True, default=Execution(), kw_only=True, repr=False)

    execution = FilterResult.execution
    method = FilterResult.method
    to_frame = FilterResult.to_frame
    _table = run_table


def with_method(result: Any, method: Any) -> Any:
    """The result, with the method in its structure, where it passes out of `jit` and stays out of files."""
    if isinstance(result, PanelResult):
        return PanelResult._like(result, [with_method(own, method) for own in result])
    return dataclasses.replace(result, _method=Snapshot(method)) if is_concrete(method) else result


class PanelResult(Panel, Printed):
    """One result for each series of a `Panel`: `results[name]`, or `for result in results`.

    Args:
        series: The results, as a list or by name.
    """

    @property
    def method(self) -> Any:
        """As in `FilterResult`: one method serves all the series."""
        return next(iter(self)).method

    @property
    def log_likelihood(self) -> Array | None:
        """The sum over the series; None if the method has no likelihood."""
        first, *others = (result.log_likelihood for result in self)
        return None if first is None else sum(others, first)

    def to_frame(self, **options: Any) -> Any:
        """The results' frames one after another, with the series' name as the first level of the index.

        Args:
            **options: Those of `smcjax.tables.to_frame`.
        """
        import pandas as pd

        return pd.concat([result.to_frame(**options) for result in self], keys=self.names, names=["series"])

    _table = panel_table
