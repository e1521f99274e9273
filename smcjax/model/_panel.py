"""Several independent series of any lengths."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete, suggest
from smcjax.model import _layout
from smcjax.model._data import as_observations, is_pandas
from smcjax.model._model import Model
from smcjax.model._series import Series, read_inputs
from smcjax.model._target import BoundModel


class Panel(eqx.Module):
    """Independent series of any lengths that follow one model. Pass it as a verb's observations.

    `filter` and `smooth` then give a `PanelResult`. `log_likelihood`, `fit` and `sample_posterior` add up the
    series' log-likelihoods. `inputs` is a panel, a list or a dict with one item for each series. A plain list
    of series is read as a panel too, unless the model would take its items as the rows of one series.

    Args:
        series: A list of series, or a dict of them by name. Each has its own leading time axis.

    Attributes:
        names: The dict's keys, or 0, 1, ... for a list. `panel[name]` is one series.
    """

    names: tuple[Hashable, ...] = eqx.field(static=True)
    _items: tuple[Any, ...]

    def __init__(self, series: Sequence[Any] | Mapping[Any, Any]) -> None:
        if not isinstance(series, list | tuple | Mapping) or not series:
            raise TypeError(f"A panel takes a list or a dict of at least one series, not {series!r}.")
        named = series if isinstance(series, Mapping) else dict(enumerate(series))
        self.names, self._items = tuple(named), tuple(named.values())

    @classmethod
    def _like(cls, other: "Panel", items: Sequence[Any]) -> Self:
        """These items, under the other panel's names."""
        return cls(dict(zip(other.names, items, strict=True)))

    def __getitem__(self, name: Hashable) -> Any:
        if name in self.names:
            return self._items[self.names.index(name)]
        if isinstance(name, int) and self.names == tuple(range(len(self))):
            return self._items[name]
        raise KeyError(f"The panel has no series {name!r}. {suggest(str(name), map(str, self.names))}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)


def as_panel(model: Model, observations: Any, inputs: Any) -> Panel | None:
    """A panel of `Series`; None if the observations are one series."""
    if not isinstance(observations, Panel):
        if not _holds_series(model, observations, inputs):
            return None
        observations = Panel(observations)
    names, prepared = observations.names, {}
    _check_columns(observations)
    _check_columns(inputs_by_series(inputs, names))
    for name, given in zip(names, inputs_by_series(inputs, names), strict=True):
        try:
            prepared[name] = Series._read(model, observations[name], given)
        except ValueError as error:
            raise ValueError(f"In series {name!r}: {error}") from None
    rows = sorted(
        {_trees.describe(_trees.layout_of((one.observations, one.inputs), 1)) for one in prepared.values()}
    )
    if len(rows) > 1:
        raise ValueError(
            f"All series need one shape of (observation, input), but there are {rows[0]} and {rows[1]}."
        )
    return Panel(prepared)


def join(panel: Panel) -> Series:
    """A panel of `Series`, laid end to end, so that one compiled loop serves all their lengths."""
    concatenate = np.concatenate if is_concrete(panel) else jnp.concatenate
    joined = jax.tree.map(lambda *leaves: concatenate(leaves), *panel)
    return Series(joined.observations, joined.inputs, tuple(series.num_steps for series in panel))


def read_data(model: Model, observations: Any, inputs: Any) -> Series | Panel:
    """What a verb was given, checked against the model: one series, or a panel of them."""
    _layout.check_model(model)
    panel = as_panel(model, observations, inputs)
    return Series._read(model, observations, inputs) if panel is None else panel


def end_to_end(data: Series | Panel) -> Series:
    return join(data) if isinstance(data, Panel) else data


def as_series(model: Model, observations: Any, inputs: Any) -> Series:
    """One series, or a panel's end to end."""
    return end_to_end(read_data(model, observations, inputs))


def _check_columns(frames: Iterable[Any]) -> None:
    orders = [list(frame.columns) for frame in frames if is_pandas(frame) and frame.ndim == 2]
    for order in orders:
        if order != orders[0] and set(order) == set(orders[0]):
            raise ValueError(
                f"One series has the columns {orders[0]} and another {order}, and columns are matched by "
                "position. Put them in one order."
            )


def inputs_by_series(inputs: Any, names: tuple[Hashable, ...]) -> list[Any]:
    if inputs is None:
        return [None] * len(names)
    if isinstance(inputs, list) and len(inputs) == len(names):
        return inputs
    given = inputs.names if isinstance(inputs, Panel) else inputs if isinstance(inputs, Mapping) else ()
    if set(given) == set(names):
        return [inputs[name] for name in names]
    raise ValueError(
        f"There are {len(names)} series, so inputs must be a list with one item for each, or a panel or dict "
        "with the series' names."
    )


def _holds_series(model: Model, observations: Any, inputs: Any) -> bool:
    """Whether a list holds whole series rather than the rows of one: its items have one axis too many."""
    if not isinstance(observations, list) or not observations or np.isscalar(observations[0]):
        return False
    shapes = [
        tuple(leaf.shape for leaf in jax.tree.leaves(as_observations(item, has_time_axis=False)))
        for item in observations
        if item is not None
    ]
    if not shapes or () in shapes[0]:
        return False
    if len(set(shapes)) > 1 or len(shapes[0]) > 1:
        return True
    # Items of one shape are rows if the model accepts them as rows.
    try:
        u = _trees.take(read_inputs(model, inputs, len(observations)), 0)
        y = as_observations(observations[0], has_time_axis=False)
        eqx.filter_eval_shape(lambda: BoundModel(model, u).at(jnp.zeros((), int), y, u).y)
    except (TypeError, ValueError, IndexError):
        return True
    return False
