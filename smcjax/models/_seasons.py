"""Seasonal patterns, as dummy variables or as sums of harmonics (Harvey 1989, section 2.3.4)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from smcjax._numerics._linalg import matmul
from smcjax._numerics._trees import as_float
from smcjax.distributions import Distribution, MultivariateNormal, Normal


def leading_harmonics(period: float, is_first: bool) -> int:
    """How many harmonics to give a long season: more for the first season than for any other."""
    return min(10 if is_first else 6, int(period // 2))


class Season(NamedTuple):
    """The first entry of its state is the present effect."""

    name: str
    period: float
    harmonics: tuple[int, ...] | None  # None for dummy variables

    @property
    def size(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        return sum(1 if 2 * harmonic == self.period else 2 for harmonic in self.harmonics)

    def transition(self, x: Array, scale: Array) -> Distribution:
        first = as_float(np.arange(self.size) == 0)
        if self.harmonics is None:
            return Normal(jnp.append(-x.sum(), x[:-1]), scale * first)
        turns, basis = [self._rotation(harmonic) for harmonic in self.harmonics], self._basis
        matrix = basis @ scipy.linalg.block_diag(*turns) @ np.linalg.inv(basis)
        return MultivariateNormal(matmul(as_float(matrix), x), factor=scale * as_float(basis))

    def initial(self, scale: Array) -> Distribution:
        """A normal law under which the effect at each step of the season has this standard deviation."""
        if self.harmonics is None:
            # The effects are exchangeable, and sum to zero over a season.
            factor = np.linalg.cholesky((self.period * np.eye(self.size) - 1) / (self.period - 1))
        else:
            factor = self._basis / np.sqrt(len(self.harmonics))
        return MultivariateNormal(jnp.zeros(self.size), factor=scale * as_float(factor))

    @property
    def _basis(self) -> np.ndarray:
        """The sum of the cosine terms replaces the first of them. That keeps volumes, and the likelihood."""
        basis = np.eye(self.size)
        basis[0] = np.concatenate([np.eye(len(self._rotation(one)))[0] for one in self.harmonics or ()])
        return basis

    def _rotation(self, harmonic: int) -> np.ndarray:
        angle = 2 * np.pi * harmonic / self.period
        turn = np.round([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], 15)
        return turn[:1, :1] if 2 * harmonic == self.period else turn


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One setting for each season, as plain numbers."""
    values = () if value is None else [value] if np.ndim(value) == 0 else value
    return tuple(one.item() if isinstance(one, np.generic) else one for one in values)


def seasons(periods: tuple[float, ...], harmonics: tuple[int | None, ...]) -> list[Season]:
    """A frequency that two seasons share is kept once, since the data could not tell them apart."""
    counts = harmonics * len(periods) if len(harmonics) == 1 else harmonics or (None,) * len(periods)
    if len(counts) != len(periods):
        raise ValueError(f"There are {len(periods)} seasons, so give harmonics one number, or one for each.")
    found: list[Season] = []
    taken: set[float] = set()
    for period, count in sorted(
        zip(periods, counts, strict=True), key=lambda own: (own[1] is not None, own[0])
    ):
        check_season(period, count)
        every = range(1, (count or int(period) // 2) + 1)
        new = tuple(harmonic for harmonic in every if round(harmonic / period, 12) not in taken)
        if not new or (count is None and len(new) < len(every)):
            raise ValueError(
                f"The season of {period:g} steps repeats a pattern of a shorter one. Leave one out, or give "
                "the longer one harmonics=, whose shared frequencies are then dropped."
            )
        taken |= {round(harmonic / period, 12) for harmonic in new}
        name = "seasonal" if len(periods) == 1 else f"seasonal_{period:g}"
        found.append(Season(name, period, new if count else None))
    return sorted(found, key=lambda season: periods.index(season.period))


def check_season(period: Any, count: Any) -> None:
    if not isinstance(period, int | float) or not 2 <= period < np.inf:
        raise ValueError(f"A season is a number of steps, at least 2, such as seasonal=12. It is {period!r}.")
    if count is None and period % 1:
        raise ValueError(f"A season of {period:g} steps is no whole number. Give it harmonics=, such as 4.")
    if count is not None and (not isinstance(count, int) or not 1 <= count <= period / 2):
        raise ValueError(
            f"A season of {period:g} steps has from 1 to {int(period // 2)} harmonics, not {count!r}."
        )


def require_repeats(period: float, num_steps: int) -> None:
    if period >= num_steps:
        raise ValueError(
            f"The season of {period:g} steps is not shorter than the series of {num_steps}, so it never "
            "repeats. Count the period in steps of the data, leave it out, or add data."
        )
