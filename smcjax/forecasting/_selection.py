"""Which models are tried on a series, and how much weight each gets.

Every trend is tried with and without the seasons, on the values and on their logs. A cycle and an
autoregression are then added to the best of those. A model's weight comes from its marginal likelihood, by
Laplace's approximation at the posterior mode.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from smcjax.forecasting._block_filter import Predictions
from smcjax.forecasting._scaling import Observed, Scaled, scored_rows
from smcjax.forecasting._search import Mode, find_modes, predict
from smcjax.forecasting._structure import Structure, is_whole

_SERIES_AT_ONCE = 256
# No candidate is the truth, and one-step errors are only a guide to later ones. So the weights are tempered.
_TEMPERING = 0.25
# A trend in the logs is exponential growth, which seldom lasts as long as it has. It starts from these odds.
_LOG_ODDS_OF_EXPONENTIAL_TREND = -2.0
_LEAST_WEIGHT = 0.01
_MOST_ZEROS_WITH_SLOPE = 0.25  # as a share of the counts


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """One structure, fitted to one form of a series."""

    structure: Structure
    series: Scaled
    mode: Mode
    recent: Predictions  # from the first of the fitted rows to the end of the horizon

    @functools.cached_property
    def predictions(self) -> Predictions:
        """(T + horizon,) arrays. On a long series, only the models that have weight need this run."""
        if self.series.fitted_rows.start == 0:
            return self.recent
        found = predict(self.structure, [self.series], [self.series.table], self.mode.coordinates[None, None])
        return Predictions(*(part[:, 0] for part in found))

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The fitted parameters, in the units of the scaled series."""
        return self.structure.values(self.series, self.mode.coordinates)

    @property
    def log_prior_odds(self) -> float:
        is_exponential = self.series.takes_logs or self.structure.is_counts
        has_slope = self.structure.trend in ("drift", "damped")
        return _LOG_ODDS_OF_EXPONENTIAL_TREND if is_exponential and has_slope else 0.0

    def log_evidence(self, is_scored: np.ndarray) -> float:
        """The log marginal likelihood of some of the fitted rows, in the data's own units."""
        terms = (
            self.recent.log_density[: len(is_scored)] + self.series.log_jacobian()[self.series.fitted_rows]
        )
        log_volume = -0.5 * np.linalg.slogdet(self.mode.information / (2 * np.pi))[1]
        total = terms[is_scored].sum() + self.mode.log_prior + log_volume
        return total if np.isfinite(total) else -np.inf


def weighted_trials(observed: Sequence[Observed]) -> list[list[tuple[Trial, float]]]:
    """For each series its trials, best first, with their weights."""
    first = _fit_all([_first_round(one) for one in observed])
    second = _fit_all([_second_round(_ranked(trials)[0][0]) for trials in first])
    return [_ranked(early + late) for early, late in zip(first, second, strict=True)]


def _first_round(observed: Observed) -> list[tuple[Structure, Scaled]]:
    periods, is_counts = observed.periods, observed.is_counts
    forms = [Scaled(observed, takes_logs) for takes_logs in observed.logs]
    trends = ["level", "drift", "damped"]
    if is_counts:
        # In a log rate a slope that never fades explodes, and many zeros leave any slope undetermined.
        is_intermittent = np.sum(observed.y == 0) > _MOST_ZEROS_WITH_SLOPE * np.sum(~np.isnan(observed.y))
        trends = ["constant", "level"] if is_intermittent else ["constant", "level", "damped"]
    seasons = dict.fromkeys([(), periods[:1], periods])
    return [
        (Structure(trend, own, (), is_counts), form) for form in forms for own in seasons for trend in trends
    ]


def _second_round(best: Trial) -> list[tuple[Structure, Scaled]]:
    structure, series = best.structure, best.series
    trends = dict.fromkeys(["constant", structure.trend])
    added: list[tuple[str, tuple[str, ...]]] = [
        (trend, (part,)) for trend in trends for part in ("autoregression", "cycle")
    ]
    added.append(("constant", ("autoregression", "cycle")))
    found = [(structure._replace(trend=trend, stationary=parts), series) for trend, parts in added]
    if lag := _seasonal_lag(series.observed):
        others = tuple(period for period in series.observed.periods[:-1] if lag % period)
        changes = Scaled(series.observed, series.takes_logs, lag)
        found += [
            (Structure(trend, others, ("autoregression",), False), changes) for trend in ("constant", "level")
        ]
    return found


def _seasonal_lag(observed: Observed) -> int:
    """The length of a season to try differencing away, since its few harmonics may miss its shape; or 0."""
    if observed.is_counts or observed.regressors or not observed.periods or is_whole(observed.periods[-1]):
        return 0
    lag, horizon = round(observed.periods[-1]), len(observed.design) - len(observed.y)
    return lag if horizon <= lag <= len(observed.y) / 2 and not np.isnan(observed.y).any() else 0


def _fit_all(wanted: list[list[tuple[Structure, Scaled]]]) -> list[list[Trial]]:
    """All the series that want one structure are fitted together."""
    groups = collections.defaultdict(list)
    for owner, pairs in enumerate(wanted):
        for structure, series in pairs:
            groups[structure, series.table.shape[1]].append((owner, series))
    trials: list[list[Trial]] = [[] for _ in wanted]
    for (structure, _), members in groups.items():
        members.sort(key=lambda member: len(member[1].table))
        for start in range(0, len(members), _SERIES_AT_ONCE):
            owners, batch = zip(*members[start : start + _SERIES_AT_ONCE], strict=True)
            for owner, trial in zip(owners, _fit(structure, batch), strict=True):
                trials[owner].append(trial)
    return trials


def _fit(structure: Structure, batch: Sequence[Scaled]) -> Iterable[Trial]:
    modes = find_modes(structure, batch)
    coordinates = np.array([[mode.coordinates] for mode in modes])
    tables = [series.table[series.fitted_rows.start :] for series in batch]
    predictions = predict(structure, batch, tables, coordinates)
    for at, (series, mode) in enumerate(zip(batch, modes, strict=True)):
        own = Predictions(*(part[: len(tables[at]), at].copy() for part in predictions))
        yield Trial(structure, series, mode, own)


def _ranked(trials: list[Trial]) -> list[tuple[Trial, float]]:
    forms = {trial.series.lag: trial.series for trial in trials}.values()
    is_scored = np.all([scored_rows(series.fitted_table) for series in forms], axis=0)
    scores = np.array([_TEMPERING * trial.log_evidence(is_scored) + trial.log_prior_odds for trial in trials])
    weights = np.exp(scores - scores.max())
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return [(trials[at], weights[at] / weights.sum()) for at in np.argsort(-scores, kind="stable")]
