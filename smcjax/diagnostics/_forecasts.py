"""Tests of a model's residuals, and a score for its forecasts."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from smcjax._numerics._checks import check_count

_FEWEST_RESIDUALS = 6


def residual_tests(residuals: ArrayLike, num_lags: int = 10) -> dict[str, float]:
    """The p-values of four tests that residuals are independent and standard normal.

    They follow Durbin and Koopman 2012, section 2.12, with no correction for fitted parameters.

    Args:
        residuals: (T,) from `sj.diagnostics.residuals`, with NaN where missing.
        num_lags: How many autocorrelations the first test sums. Two seasons, or 10, is usual.

    Returns:
        A dict of "autocorrelation", the Ljung-Box test; "normality", the Jarque-Bera test; "constant_spread",
        which compares the variances of the first and the last third; and "unit_spread", of a variance of 1.
    """
    values, num_lags = np.asarray(residuals, float), check_count("num_lags", num_lags)
    seen = values[~np.isnan(values)]
    if values.ndim != 1 or len(seen) < max(_FEWEST_RESIDUALS, num_lags + 1):
        raise ValueError(
            f"The tests need one series of at least {_FEWEST_RESIDUALS} residuals, and more than num_lags, "
            f"but there are {len(seen)} in the shape {values.shape}. Pass one column, or lower num_lags."
        )
    count, third, special = len(seen), round(len(seen) / 3), scipy.special
    correlations, num_pairs = autocorrelations(values, num_lags)
    portmanteau = count * (count + 2) * np.sum(correlations**2 / np.maximum(num_pairs, 1))
    with np.errstate(all="ignore"):
        standard = (seen - seen.mean()) / seen.std()
        ratio = np.sum(seen[-third:] ** 2) / np.sum(seen[:third] ** 2)
        larger_ratio = max(ratio, 1 / ratio)
    shape = count / 6 * (np.mean(standard**3) ** 2 + (np.mean(standard**4) - 3) ** 2 / 4)
    return {
        "autocorrelation": special.chdtrc(num_lags, portmanteau),
        "normality": special.chdtrc(2, shape),
        "constant_spread": 2 * special.fdtrc(third, third, larger_ratio),
        "unit_spread": 2 * min(tail(count, seen @ seen) for tail in (special.chdtr, special.chdtrc)),
    }


def autocorrelations(values: np.ndarray, num_lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags from 1, and how many pairs each has."""
    is_seen = ~np.isnan(values)
    centred = np.where(is_seen, values - np.nanmean(values), 0.0)
    sums = [[rows[lag:] @ rows[:-lag] for lag in range(1, num_lags + 1)] for rows in (centred, 1.0 * is_seen)]
    return np.array(sums[0]) / max(centred @ centred, np.finfo(float).tiny), np.array(sums[1])


def crps(draws: ArrayLike, observations: ArrayLike) -> np.ndarray:
    """The continuous ranked probability score of a forecast's draws (Gneiting and Raftery 2007).

    Lower is better. It is in the units of the data, and for a single draw it is the absolute error.

    Args:
        draws: (H, S, ...) draws, such as the `observations` of `sj.forecast`.
        observations: (H, ...) what came to pass.

    Returns:
        (H, ...) scores.
    """
    draws, observations = np.asarray(draws, float), np.asarray(observations, float)
    if draws.ndim < 2 or draws.shape[:1] + draws.shape[2:] != observations.shape:
        raise ValueError(
            f"The draws must be (H, S, ...) and the observations (H, ...), but they are {draws.shape} and "
            f"{observations.shape}."
        )
    ordered, count = np.sort(np.moveaxis(draws, 1, -1)), draws.shape[1]
    half_spread = ordered @ (2 * np.arange(count) - count + 1) / count**2
    return np.abs(ordered - observations[..., None]).mean(axis=-1) - half_spread
