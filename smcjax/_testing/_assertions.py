"""Assertions that raise whatever Python's optimisation level."""

import numpy as np
from numpy.typing import ArrayLike

NUM_ERRORS = 5.0


def require(holds: ArrayLike, message: str) -> None:
    if not np.all(holds):
        raise AssertionError(message)


def require_mean(draws: ArrayLike, expected: ArrayLike, what: str, slack: ArrayLike = 0.0) -> None:
    """The mean over the leading axis is within five standard errors, plus `slack`, of the expected value."""
    values = np.asarray(draws, float)
    mean, error = values.mean(axis=0), values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))
    mean, error, wanted, allowed = np.broadcast_arrays(
        mean, error, expected, NUM_ERRORS * error + np.asarray(slack)
    )
    excess = np.nan_to_num(np.abs(mean - wanted) - allowed, nan=np.inf)
    worst = np.unravel_index(excess.argmax(), excess.shape)
    place = f" at entry {list(map(int, worst))}" if worst else ""
    require(
        excess[worst] <= 0,
        f"{what}{place} is {mean[worst]:.6g} ± {error[worst]:.2g}, where {wanted[worst]:.6g} is right.",
    )
