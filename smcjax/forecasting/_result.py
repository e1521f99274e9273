"""What the verb `auto_forecast` returns."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from smcjax._display._table import Column, Table, counted
from smcjax._numerics._checks import check_values, suggest
from smcjax.forecasting._candidate import Candidate
from smcjax.forecasting._predictive import Predictive
from smcjax.forecasting._selection import Trial
from smcjax.models import Structural

_LEVEL = 0.9


class Summary:
    """A table that prints in a terminal and in a notebook."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __repr__(self) -> str:
        return self._table.text()

    def _repr_html_(self) -> str:
        return self._table.html()


class AutoForecast:
    """The forecast of one series for H steps, in the data's own units.

    A series that has never changed sign is taken to keep it, and one that has twice reached a top of 1 or
    100, as a share does, to stay under that. The mean and the quantiles are held within those bounds.

    Attributes:
        candidates: Every model that was tried, the best first.
    """

    def __init__(self, weighted: list[tuple[Trial, float]], times: Any) -> None:
        self.candidates = [Candidate(trial, weight) for trial, weight in weighted]
        self._predictive, self._times = Predictive.of(weighted), times

    @property
    def model(self) -> Structural:
        """The model of greatest weight. It describes the logs if `candidates[0].transform` says so."""
        return self.candidates[0].model

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The (H,) means."""
        return self._predictive.mean()

    @functools.cached_property
    def median(self) -> np.ndarray:
        """The (H,) medians."""
        return self._predictive.quantile(0.5)

    def interval(self, level: float = _LEVEL) -> tuple[np.ndarray, np.ndarray]:
        """The (H,) `(lower, upper)` ends of the central prediction intervals. Those of counts are whole.

        They allow for doubt of the model and of the noise's size, but take the other parameters as known.

        Args:
            level: The probability of each interval.
        """
        check_values("level", level, lambda share: (share > 0) & (share < 1), "strictly between 0 and 1")
        return self._predictive.quantile((1 - level) / 2), self._predictive.quantile((1 + level) / 2)

    def to_frame(self, *, level: float = _LEVEL) -> Any:
        """A pandas DataFrame of the `mean`, `median`, `lower` and `upper`, by date if the series had dates.

        Args:
            level: The probability of each interval.
        """
        import pandas as pd

        steps = pd.RangeIndex(1, len(self.mean) + 1, name="ahead")
        return pd.DataFrame(self._columns(level), index=steps if self._times is None else self._times)

    def summary(self) -> Summary:
        """A table of the models in the average, with their weights and the best one's parameters."""
        used = [candidate for candidate in self.candidates if candidate.weight]
        columns = [
            Column("weight", [candidate.weight for candidate in used], "{:.2f}".format),
            Column("model", [candidate.description for candidate in used]),
        ]
        facts = {
            name: f"{row['estimate']:.4g} ± {row['standard_error']:.2g}"
            for name, row in used[0].parameters.items()
        }
        notes = ["The parameters are those of the first model."]
        if not used[0].converged:
            notes.append("Its search had not settled when it was stopped.")
        for side, bound in zip(("at least", "at most"), self._predictive.bounds, strict=True):
            if np.isfinite(bound):
                notes.append(f"The values are taken to be {side} {bound:g}.")
        title = f"An average of {len(used)} of the {len(self.candidates)} models that were tried"
        return Summary(Table(title, columns, facts, notes))

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        lower, upper = self.interval(level)
        return {"mean": self.mean, "median": self.median, "lower": lower, "upper": upper}

    def _table(self) -> Table:
        if self._times is None:
            times = Column("ahead", list(range(1, len(self.mean) + 1)))
        else:
            times = Column(str(self._times.name or "time"), list(self._times.astype(str)))
        columns = [times, *(Column(name, cells) for name, cells in self._columns(_LEVEL).items())]
        title = f"Forecast: {counted(len(self.mean), 'step')}, with {_LEVEL:.0%} intervals"
        return Table(title, columns, notes=[f"Best model: {self.candidates[0].description}."], max_rows=24)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class AutoForecasts:
    """The forecasts of B series for H steps. `forecasts[name]` is that of one, and iteration gives each.

    Attributes:
        names: The dict's keys or the frame's columns, or 0, 1, ... for a list.
    """

    def __init__(self, by_name: dict[Hashable, AutoForecast]) -> None:
        self._by_name, self.names = by_name, tuple(by_name)

    def __getitem__(self, name: Hashable) -> AutoForecast:
        if name not in self._by_name:
            raise KeyError(f"There is no series {name!r}. {suggest(str(name), map(str, self.names))}")
        return self._by_name[name]

    def __iter__(self) -> Iterator[AutoForecast]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self.names)

    @property
    def model(self) -> list[Structural]:
        """Each series' model of greatest weight."""
        return [forecast.model for forecast in self]

    @property
    def mean(self) -> np.ndarray:
        """The (B, H) means."""
        return np.array([forecast.mean for forecast in self])

    @property
    def median(self) -> np.ndarray:
        """The (B, H) medians."""
        return np.array([forecast.median for forecast in self])

    def interval(self, level: float = _LEVEL) -> tuple[np.ndarray, np.ndarray]:
        """The (B, H) `(lower, upper)` ends of the central prediction intervals.

        Args:
            level: The probability of each interval.
        """
        lower, upper = np.stack([forecast.interval(level) for forecast in self], axis=1)
        return lower, upper

    def to_frame(self, *, level: float = _LEVEL) -> Any:
        """One pandas DataFrame of every series' forecast, whose index has the level `series` first.

        Args:
            level: The probability of each interval.
        """
        import pandas as pd

        frames = [forecast.to_frame(level=level) for forecast in self]
        return pd.concat(frames, keys=pd.Index(self.names, tupleize_cols=False), names=["series"])

    def summary(self) -> Summary:
        """A table of each series' best model, and its weight."""
        best = [forecast.candidates[0] for forecast in self]
        columns = [
            Column("series", list(map(str, self.names))),
            Column("weight", [candidate.weight for candidate in best], "{:.2f}".format),
            Column("best model", [candidate.description for candidate in best]),
        ]
        return Summary(Table(f"Forecasts of {len(self)} series", columns, max_rows=20))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
