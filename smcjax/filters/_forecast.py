"""What the verb `forecast` returns."""

import functools
import math
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import SequenceKey
from jaxtyping import PyTree

from smcjax._display._fields import describe
from smcjax._display._printed import try_table
from smcjax._display._table import Column, Table, counted, estimate_columns
from smcjax._numerics import _trees
from smcjax._numerics._autodiff import follow
from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics._spaces import Space, Span
from smcjax.resampling._moments import quantile_window

_LEVEL = 0.9


@jax.tree_util.register_pytree_with_keys_class
class Forecast(tuple[PyTree, PyTree]):
    """The pair `(states, observations)` of `sj.forecast`, with summaries of the observations' draws.

    Attributes:
        states: (num_steps, num_samples, ...) draws.
        observations: (num_steps, num_samples, ...) draws.
        mean: (num_steps, ...) means of the observations.
    """

    # Not a named tuple: saved files call the two parts [0] and [1].
    _rank: int  # of the first array of observations as it was drawn; `vmap` adds axes in front
    _labels: Any
    _spans: tuple[Span, ...]  # of the observations' rotations and poses

    def __new__(
        cls,
        paths: Iterable[PyTree],
        _rank: int | None = None,
        _labels: Any = None,
        _spans: tuple[Span, ...] = (),
    ) -> Self:
        self = super().__new__(cls, paths)  # type: ignore[arg-type]
        self._rank = np.ndim(jax.tree.leaves(self[1])[0]) if _rank is None else _rank
        self._labels, self._spans = _labels, _spans
        return self

    @property
    def states(self) -> PyTree:
        return self[0]

    @property
    def observations(self) -> PyTree:
        return self[1]

    @property
    def mean(self) -> PyTree:
        axis, on_host = self._num_batch_axes + 1, is_concrete(self[1])

        def mean_of(draws: Any, group: Any) -> Any:
            if group is None:
                return np.asarray(draws).mean(axis, dtype=float) if on_host else jnp.mean(draws, axis)
            clouds, equal = jnp.moveaxis(draws, axis, -2), jnp.full(draws.shape[axis], 1 / draws.shape[axis])
            means = jax.vmap(group._mean, (None, 0))(equal, clouds.reshape(-1, *clouds.shape[-2:]))
            return means.reshape(*clouds.shape[:-2], group.size)

        return jax.tree.map(mean_of, self[1], self._groups)

    @property
    def _groups(self) -> PyTree:
        """Like the observations, with each leaf's group or None."""
        layout = _trees.layout_of(self[1], self._num_batch_axes + 2)
        return Space(None, self._spans).groups_like(layout)

    def interval(self, level: float = _LEVEL) -> tuple[PyTree, PyTree]:
        """The `(lower, upper)` ends of each observation's central prediction interval, shaped like `mean`.

        They are quantiles of the draws, so those of counts are whole numbers. The parameters are taken as
        known. A rotation or a pose has no such interval, and gets NaN.

        Args:
            level: The probability of the interval.
        """
        check_values("level", level, lambda share: (share > 0) & (share < 1), "strictly between 0 and 1")
        xp: Any = np if is_concrete(self[1]) else jnp
        axis = self._num_batch_axes + 1
        ordered = jax.tree.map(lambda draws: xp.sort(xp.asarray(draws), axis), self[1])

        def quantile(draws: Any, group: Any, share: float) -> Any:
            count = draws.shape[axis]
            rank = max(math.ceil(round(share * count, 6)) - 1, 0)
            found = xp.take(draws, rank, axis)
            if group is not None:
                return xp.full_like(found, np.nan)
            if xp is np:
                return found
            reach = int(quantile_window(share, count, np) * count)
            neighbours = lax.slice_in_dim(
                draws, max(rank - reach, 0), min(rank + reach + 1, count), axis=axis
            )
            return follow(found, neighbours.mean(axis))

        lower, upper = (
            jax.tree.map(
                functools.partial(quantile, share=(1 + sign * float(level)) / 2), ordered, self._groups
            )
            for sign in (-1, 1)
        )
        return lower, upper

    def to_frame(self, *, after: Any = None, level: float = _LEVEL) -> Any:
        """A pandas DataFrame of each observation's `mean`, `variance`, `lower` and `upper`, step by step.

        Args:
            after: As in `sj.forecast`, if it was not given there. With none, the rows count steps ahead.
            level: The probability of the interval.
        """
        import pandas as pd

        from smcjax.tables._frames import assemble
        from smcjax.tables._horizon import continue_labels

        if self._num_batch_axes:
            raise ValueError(
                "This is a batch of forecasts. Take one: jax.tree.map(lambda leaf: leaf[0], it)."
            )
        first, (lower, upper) = jax.tree.leaves(self[1])[0], self.interval(level)

        def variance_of(draws: Any, mean: Any, group: Any) -> np.ndarray:
            return np.asarray(draws if group is None else group.minus(draws, mean[:, None])).var(
                1, dtype=float
            )

        variance = jax.tree.map(variance_of, self[1], self.mean, self._groups)
        parts = {"mean": self.mean, "variance": variance, "lower": lower, "upper": upper}
        labels = self._labels if after is None else continue_labels(after, len(first))
        if labels is None:
            return assemble(parts, pd.RangeIndex(1, len(first) + 1, name="ahead"), None)
        return assemble(parts, labels.times, labels.columns if self._has_columns(labels) else None)

    @property
    def _num_batch_axes(self) -> int:
        return np.ndim(jax.tree.leaves(self[1])[0]) - self._rank

    def _has_columns(self, labels: Any) -> bool:
        """Whether the observations are the vector that a frame's columns were read as."""
        return bool(labels.columns) and getattr(self[1], "shape", ())[2:] == (len(labels.columns),)

    def _table(self) -> Table:
        *batch, num_steps, num_samples = np.shape(jax.tree.leaves(self[1])[0])[: self._num_batch_axes + 2]
        ends = zip(("mean", "lower", "upper"), (self.mean, *self.interval()), strict=True)
        parts = {
            name: jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) + 1 :]), x) for name, x in ends
        }
        columns, notes = estimate_columns(parts)
        name, times = "ahead", list(range(1, num_steps + 1))
        if self._labels is not None:
            name, times = str(self._labels.times.name or "time"), list(self._labels.times.astype(str))
            if self._has_columns(self._labels):
                named = [f"{part}.{column}" for column in self._labels.columns for part in parts]
                columns = [one._replace(name=new) for one, new in zip(columns, named, strict=False)]
        columns.insert(0, Column(name, times * math.prod(batch)))
        if batch:
            columns.insert(0, Column("member", [str(list(at)) for at in np.ndindex(*batch) for _ in times]))
        title = (
            f"Forecast: {counted(num_steps, 'step')}, with {_LEVEL:.0%} intervals from {num_samples} paths"
        )
        return Table(title, columns, notes=notes, max_rows=24)

    def __repr__(self) -> str:
        table = try_table(self, self._table)
        return f"Forecast{describe(tuple(self))}" if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = try_table(self, self._table)
        return None if table is None else table.html()

    def tree_flatten_with_keys(self) -> tuple[list[tuple[SequenceKey, PyTree]], tuple[Any, ...]]:
        return [(SequenceKey(at), part) for at, part in enumerate(self)], (
            self._rank,
            self._labels,
            self._spans,
        )

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], paths: Iterable[PyTree]) -> tuple[PyTree, PyTree]:
        states, observations = paths
        # JAX checks a loop's carry on abstract values. A plain pair may start a loop that carries forecasts.
        if any(isinstance(leaf, jax.core.ShapedArray) for leaf in jax.tree.leaves(observations)):
            return states, observations
        return cls((states, observations), *static)
