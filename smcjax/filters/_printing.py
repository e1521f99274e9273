"""The tables that the results of `filter` and `smooth` print as."""

from typing import Any

import jax
import numpy as np

from smcjax._display._printed import with_method
from smcjax._display._table import Column, Table, batch_table, counted, decimals, estimate_columns, number

_FLAGS = (
    "collapsed",
    "ancestors_collapsed",
    "contradicts_initial_law",
    "contradicts_predictions",
    "lost_digits",
    "is_undetermined",
    "search_failed",
    "has_other_modes",
    "is_noisy",
)


def run_table(result: Any) -> Table:
    """The first and last steps of a filter or a smoother."""
    kind, shape = type(result).__name__, np.shape(result.failed_at)
    if shape:
        return batch_table(kind, shape, _outline(result), {})
    columns, notes = estimate_columns({"mean": result.mean, "variance": result.variance})
    facts = {
        column.name: column.write(column.cells) for column in _outline(result)[1:] if column.cells is not None
    }
    if getattr(result, "paths", None) is not None:
        facts["paths"] = str(np.shape(jax.tree.leaves(result.paths)[0])[1])
    if result.execution.kernel or result.execution.is_moved_to_cpu:
        notes = [*notes, str(result.execution)]
    steps = Column("step", range(len(columns[0].cells)))
    title = f"{kind}: {counted(len(steps.cells), 'step')}"
    return with_method(Table(title, [steps, *columns], facts, notes, max_rows=10), result)


def panel_table(panel: Any) -> Table:
    """A row for each series, and for each member of a batch."""
    outlines = [_outline(result) for result in panel]
    shape = np.shape(outlines[0][0].cells)
    names = [f"{name} {list(at)}" if at else str(name) for name in panel.names for at in np.ndindex(shape)]
    columns, facts = [Column("series", names)], {}
    for same in zip(*outlines, strict=True):
        if any(column.cells is not None for column in same):
            cells = np.array([np.broadcast_to(np.asarray(column.cells), shape) for column in same])
            columns.append(same[0]._replace(cells=cells.ravel()))
            if same[0].name == "log-likelihood" and not shape:
                facts["log-likelihood"] = decimals(cells.sum(dtype=float))
    title = f"{type(panel).__name__}: {len(panel)} series"
    return with_method(Table(title, columns, facts, max_rows=20), next(iter(panel)))


def _outline(result: Any) -> list[Column]:
    """One value for each run of a batch; None where there is nothing to say."""
    shape, ess = np.shape(result.failed_at), getattr(result, "ess", None)
    num_steps = np.shape(jax.tree.leaves(result.mean)[0])[len(shape)]
    failed_at = np.asarray(-1 if result.failed_at is None else result.failed_at)
    return [
        Column("steps", np.full(shape, num_steps)),
        Column("log-likelihood", result.log_likelihood, decimals),
        Column("least ESS", None if ess is None else np.asarray(ess).min(axis=-1), lambda x: number(x, 3)),
        Column(
            "failed at step",
            failed_at if (failed_at >= 0).any() else None,
            lambda step: str(step) if step >= 0 else "",
        ),
        Column("health", None if result.health is None else _raised(result.health, shape), str),
    ]


def _raised(health: Any, shape: tuple[int, ...]) -> np.ndarray:
    flags = {name: np.broadcast_to(np.asarray(getattr(health, name)), shape) for name in _FLAGS}
    texts = [", ".join(name for name in flags if flags[name][at]) or "ok" for at in np.ndindex(shape)]
    return np.reshape(texts, shape)
