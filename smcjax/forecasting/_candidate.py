"""One of the models that an automatic forecast tried, as a user sees it."""

import functools

import numpy as np
import scipy

from smcjax.forecasting._predictive import count_cdf, normal_law, normal_nodes
from smcjax.forecasting._scaling import scored_rows
from smcjax.forecasting._selection import Trial
from smcjax.forecasting._structure import FLAT_VARIANCE, rescaled
from smcjax.models import Structural
from smcjax.models._structural import describe

_DIFFERENCE = 1e-6


class Candidate:
    """A fitted model, and its part in the forecast.

    Attributes:
        weight: Its share of the average. A share under 1% is rounded to 0.
        trend: Its trend, by the names of `Structural.from_data`.
        transform: "log" if it describes the logs of the values, and otherwise "none".
        lag: 0; or the number of rows over which it describes their change, to take out a long season.
        converged: Whether the search for its parameters settled.
        num_iterations: The steps of that search.
    """

    def __init__(self, trial: Trial, weight: float) -> None:
        self._trial, self.weight = trial, float(weight)
        self.trend, self.lag = trial.structure.trend, trial.series.lag
        self.transform = "log" if trial.series.takes_logs else "none"
        self.converged, self.num_iterations = trial.mode.converged, int(trial.mode.num_iterations)

    @functools.cached_property
    def model(self) -> Structural:
        """The fitted model, of the series after its `transform` and `lag`. Any verb takes it."""
        return self._trial.structure.model(self._values(self._trial.mode.coordinates), self._trial.series)

    @property
    def description(self) -> str:
        """Its components and what it describes, in words."""
        values = "the log of each value" if self.transform == "log" else "each value"
        described = f"the change in {values} over {self.lag} rows" if self.lag else values
        structure = self._trial.structure
        others = [*structure.stationary, *(["regression"] if self._trial.series.regressors else [])]
        return f"{describe(self.trend, structure.periods, others, structure.family)}, for {described}"

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """For each fitted number, its `start`, its `estimate` and its `standard_error`.

        The estimate is the posterior's mode, in the log or logit of a bounded number. The error comes from
        the outer product of the scores, with the prior's curvature added.
        """
        trial = self._trial
        starts = np.array([parameter.centre for parameter in trial.structure.parameters(trial.series)])
        errors = np.sqrt(np.diag(np.linalg.inv(trial.mode.information)))
        start, estimate = self._values(starts), self._values(trial.mode.coordinates)
        nudged = self._values(trial.mode.coordinates + _DIFFERENCE * errors)
        return {
            field if len(values) == 1 and field != "ar_coefficients" else f"{field}[{at}]": {
                "start": float(start[field][at]),
                "estimate": float(value),
                "standard_error": float(abs(nudged[field][at] - value) / _DIFFERENCE),
            }
            for field, values in estimate.items()
            for at, value in enumerate(values)
        }

    @property
    def log_likelihood(self) -> float:
        """Of `model`, as `sj.log_likelihood` gives it. For counts it is an approximation."""
        series, total = self._trial.series, self._trial.predictions.log_density.sum()
        if series.observed.is_counts:
            return float(total)
        # The search gives each flat entry a wide normal prior, whose density is taken out again here.
        flat_units = series.unit / np.append(np.ones(1 + (self.trend == "drift")), series.regressor_sizes)
        total += np.sum(np.log(flat_units * np.sqrt(2 * np.pi * FLAT_VARIANCE)))
        return float(total - np.sum(~np.isnan(series.modelled)) * np.log(series.unit))

    @property
    def residuals(self) -> np.ndarray:
        """(T,) one-step residuals, as in `sj.diagnostics.residuals`; NaN while the start is diffuse."""
        trial, series = self._trial, self._trial.series
        rows = slice(len(series.modelled))
        centre, scale = (part[rows] for part in normal_law(trial))
        if series.observed.is_counts:
            nodes, weights = normal_nodes()
            rates, concentration = np.exp(centre + scale * nodes), trial.values["concentration"]
            below, upto = (
                np.sum(weights * count_cdf(series.modelled - less, rates, concentration), axis=0)
                for less in (1, 0)
            )
            ties = np.random.default_rng(0).random(len(below))
            return scipy.special.ndtri(np.clip(below + ties * (upto - below), 1e-15, 1 - 1e-15))
        errors = series.modelled + series.baseline[rows] - centre
        return np.where(scored_rows(series.table)[rows], errors / scale, np.nan)

    def _values(self, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        structure, series = self._trial.structure, self._trial.series
        return rescaled(structure.values(series, coordinates), series.unit)

    def __repr__(self) -> str:
        return f"Candidate({self.description}; weight {self.weight:.2f})"
