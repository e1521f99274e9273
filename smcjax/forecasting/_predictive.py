"""The predictive law of each step ahead: a mixture over the fitted models, held within the data's range."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from smcjax.forecasting._selection import Trial

_NODES, _BISECTIONS, _NEWTON_STEPS = 40, 50, 8
# The mean of a wide law of logs rests on values that nothing suggests. So a rate of counts is at most this
# many times the record. For the mean so is any other value, unless its model's median is above the record.
_MOST_ABOVE_RECORD = 3.0


class Predictive(NamedTuple):
    """C models and H steps. A normal law describes the value, its log, or the log mean of a count."""

    weights: np.ndarray  # (C, 1)
    centres: np.ndarray  # (C, H)
    scales: np.ndarray  # (C, H)
    takes_logs: np.ndarray  # (C, 1)
    concentrations: np.ndarray | None  # (C, 1), for counts
    bounds: tuple[float, float]
    record: float

    @classmethod
    def of(cls, weighted: list[tuple[Trial, float]]) -> "Predictive":
        trials, weights = zip(*(pair for pair in weighted if pair[1] > 0), strict=True)
        observed = trials[0].series.observed
        ahead = slice(len(observed.y), None)
        centres, scales = np.array([normal_law(trial) for trial in trials]).swapaxes(0, 1)[..., ahead]
        if observed.is_counts:
            concentrations = np.array([trial.values["concentration"] for trial in trials])
        else:
            concentrations = None
            scales = scales * np.array([[_widening(trial)] for trial in trials])
        takes_logs = np.array([[trial.series.takes_logs or observed.is_counts] for trial in trials])
        return cls(
            np.array(weights)[:, None],
            centres,
            scales,
            takes_logs,
            concentrations,
            _range(observed.y),
            np.nanmax(observed.y),
        )

    def mean(self) -> np.ndarray:
        values, weights = self._quadrature()
        if self.concentrations is None:
            ceilings = _MOST_ABOVE_RECORD * np.maximum(self._restored(self.centres), self.record)
            values = np.where(self.takes_logs, np.minimum(values, ceilings), values)
        return np.sum(weights * np.clip(values, *self.bounds), axis=(0, 1))

    def quantile(self, share: float) -> np.ndarray:
        if self.concentrations is not None:
            return np.minimum(self._count_quantile(share), self.bounds[1])
        # The mixture's quantile lies between those of its members.
        own = self._restored(self.centres + self.scales * scipy.special.ndtri(share))
        return np.clip(_bisect(self._normal_cdf, share, own.min(axis=0), own.max(axis=0)), *self.bounds)

    def _normal_cdf(self, values: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(values, np.finfo(float).tiny))
        standard = (np.where(self.takes_logs, logs, values) - self.centres) / self.scales
        return np.sum(self.weights * scipy.special.ndtr(standard), axis=0)

    def _count_quantile(self, share: float) -> np.ndarray:
        rates, weights = self._quadrature()

        def cdf(counts: np.ndarray) -> np.ndarray:
            return np.sum(weights * count_cdf(counts, rates, self.concentrations), axis=(0, 1))

        # The quantile is above `low`, and at most `high`.
        low, high = np.full(rates.shape[2], -1.0), np.zeros(rates.shape[2])
        while np.any(is_short := (cdf(high) < share) & (high < 2.0**52)):
            low, high = np.where(is_short, high, low), np.where(is_short, 2 * high + 1, high)
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            is_short = cdf(middle) < share
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.abs(high)  # which may be -0

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, C, H) values, or rates of counts, and weights that sum to 1 over the first two axes."""
        nodes, weights = (part[..., None] for part in normal_nodes())
        if self.concentrations is None:
            return self._restored(self.centres + self.scales * nodes), self.weights * weights
        rates = _gamma_rates(self.centres, self.scales, nodes)
        return np.minimum(rates, _MOST_ABOVE_RECORD * max(self.record, 1)), self.weights * weights

    def _restored(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.takes_logs, np.exp(np.minimum(values, 700)), values)


@functools.cache
def normal_nodes() -> tuple[np.ndarray, np.ndarray]:
    """The (nodes, 1) points and weights of Gauss-Hermite quadrature for a standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes[:, None], weights[:, None] / weights.sum()


def normal_law(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """(T + horizon,) the predicted mean and standard deviation of each value, its log or its log rate."""
    series, (_, mean, variance) = trial.series, trial.predictions
    if series.observed.is_counts:
        return mean, np.sqrt(variance)
    deviation = np.sqrt(variance + trial.values["observation_variance"])
    return series.baseline + series.centre + series.unit * mean, series.unit * deviation


def _gamma_rates(centres: np.ndarray, scales: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """At these normal scores, the quantiles of gamma laws whose logs have these means and deviations.

    West, Harrison and Migon (1985) take this law for a rate. After a run of zeros the log rate is vague only
    downwards, as that of a gamma law is. A normal law would put as much weight on huge rates.
    """
    special, variances = scipy.special, scales**2
    shapes = (1 + np.sqrt(1 + 4 * variances)) / (2 * variances)
    for _ in range(_NEWTON_STEPS):
        trigamma = special.polygamma(1, shapes)
        shapes = shapes + trigamma * (1 - trigamma / variances) / special.polygamma(2, shapes)
    standard = special.gammainccinv(shapes, np.minimum(special.ndtr(-nodes), 1 - 1e-12))
    return standard * np.exp(np.minimum(centres - special.digamma(shapes), 600))


def count_cdf(counts: np.ndarray, rates: np.ndarray, concentration: np.ndarray | None) -> np.ndarray:
    """Of a negative binomial."""
    found = scipy.special.betainc(concentration, np.maximum(counts, 0) + 1, 1 / (1 + rates / concentration))
    return np.where(counts < 0, 0.0, found)


def _widening(trial: Trial) -> float:
    """The standard deviation of a Student t law, which allows for the error in the noise's fitted size."""
    degrees = max(np.sum(~np.isnan(trial.series.fitted_table[:, 0])) - 2, 3)
    return np.sqrt(degrees / (degrees - 2))


def _range(y: np.ndarray) -> tuple[float, float]:
    """A series keeps its sign. Shares and percentages that have reached their top twice stay under it."""
    least, most = np.nanmin(y), np.nanmax(y)
    if least < 0:
        return -np.inf, 0.0 if most <= 0 else np.inf
    num_tops = np.sum(y == most)
    if most == 1 and not np.any(y % 1 > 0):
        # Zeros and ones may be rare counts, unless Poisson counts would have had a few twos by now.
        is_capped = num_tops * np.nanmean(y) / 2 > 3
    else:
        is_capped = most in (1, 100) and num_tops > 1
    return 0.0, most if is_capped else np.inf


def _bisect(
    cdf: Callable[[np.ndarray], np.ndarray], share: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = cdf(middle) < share
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high
