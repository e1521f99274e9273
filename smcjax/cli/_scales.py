"""Rough moments of a series, from which the ready-made models take their defaults."""

import numpy as np
from numpy.typing import ArrayLike

# The prior of the first state is this many typical changes wide: vague, yet within reach of particles.
PRIOR_WIDTH = 10.0


def mean_where_seen(values: np.ndarray, fallback: float | np.ndarray = np.nan) -> np.ndarray:
    """The mean of each column's entries that are not NaN."""
    counts = np.sum(~np.isnan(values), axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), fallback)


def first_seen(values: np.ndarray) -> np.ndarray:
    """Each column's first value. A column with none gets the mean of the others."""
    rows = np.argmax(~np.isnan(values), axis=0)
    first = np.take_along_axis(values, np.asarray(rows)[None], axis=0)[0]
    return np.where(np.isnan(first), np.nanmean(first), first)


def positive_or(value: ArrayLike, *fallbacks: ArrayLike) -> np.ndarray:
    """Entry by entry, the first that is positive; 1 if none is."""
    for fallback in (*fallbacks, 1.0):
        value = np.where(np.greater(value, 0), value, fallback)
    return np.asarray(value)


def level_variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state's, the observation's and the first state's variances, for a random walk seen in noise.

    Changes have variance q + 2 r, and successive ones covariance -r.
    """
    changes = np.diff(values, axis=0)
    spread = mean_where_seen((values - mean_where_seen(values)) ** 2)
    total = positive_or(mean_where_seen(changes**2), spread, 1e-4 * mean_where_seen(values**2))
    noise = np.clip(-mean_where_seen(changes[1:] * changes[:-1], -total / 3), 0.05 * total, 0.475 * total)
    # A series that starts with a gap may have wandered far before its first value.
    waited = np.argmax(~np.isnan(values), axis=0)
    return total - 2 * noise, noise, (PRIOR_WIDTH**2 + waited) * total


def roughness(second_differences: np.ndarray, fallback: float) -> float:
    """The s.d. of white noise on a smooth curve."""
    return float(positive_or(np.sqrt(mean_where_seen(second_differences**2) / 6), fallback))
