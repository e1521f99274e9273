"""The model that the checks use by default, and its exact answers, in NumPy so that they compile nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._linalg import matmul
from smcjax.distributions import MultivariateNormal, Normal
from smcjax.model._model import Model
from smcjax.model._parameters import positive, real
from smcjax.model._series import Series

CENTRE = np.array([100.0, -20.0])
_START, _NOISE = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([[0.5, 0.2], [0.2, 0.3]])
_OFFSETS = np.array([[2.4, 0.7], [0.9, np.nan], [-0.5, 1.9], [np.nan, np.nan], [2.1, 0.3], [0.8, -1.0]])
_INPUTS = np.array([0.3, -0.4, 0.5, 0.1, -0.2, 0.6])
_PARAMETERS = np.array([0.8, 0.9, 1.0, 1.5])  # in the order of the fields
_STEP = 1e-5  # of the central differences


class Reference(Model):
    """Linear and Gaussian, but far from zero, with correlated noise and a matrix that the inputs change.

    Each of its laws has a parameter, so that a derivative which is lost anywhere shows in the score.
    """

    damping: Array = real(default=_PARAMETERS[0])
    scale: Array = positive(default=_PARAMETERS[1])
    noise: Array = positive(default=_PARAMETERS[2])
    lead: Array = real(default=_PARAMETERS[3])

    def initial(self) -> Any:
        return MultivariateNormal(jnp.array(CENTRE) + self.lead, jnp.array(_START))

    def transition(self, x: Array, u: Array) -> Any:
        centre, matrix = jnp.array(CENTRE), jnp.array([[self.damping, u], [-0.1, 0.7]])
        return MultivariateNormal(centre + matmul(matrix, x - centre), self.noise * jnp.array(_NOISE))

    def observation(self, x: Array, u: Array) -> Any:
        return Normal(x + u, self.scale)


def reference_series() -> Series:
    return Series._read(Reference(), CENTRE + _OFFSETS, _INPUTS)


class Moments(NamedTuple):
    """Of each step's flat state."""

    mean: np.ndarray  # (T, d)
    variance: np.ndarray  # (T, d)
    covariance: np.ndarray | None = None  # (T, d, d)


class Answers(NamedTuple):
    """What an exact method gives. Those that a check does not need may be None."""

    log_likelihood: Any
    filtering: Moments
    smoothing: Moments | None
    residuals: np.ndarray | None  # (T, m), with 0 where y is missing
    score: np.ndarray | None


def reference_answers() -> Answers:
    """The exact answers for `Reference` and its series."""
    steps = np.arange(len(_INPUTS))
    given = [_condition(_PARAMETERS, count) for count in range(len(steps) + 1)]
    log_likelihoods, means, covariances = map(np.array, zip(*given, strict=True))

    def moments(counts: np.ndarray) -> Moments:
        """Of each step, given so many observations."""
        blocks = covariances[counts, steps, :, steps]
        return Moments(CENTRE + means[counts, steps], np.diagonal(blocks, axis1=1, axis2=2), blocks)

    predicted = moments(steps)
    errors = CENTRE + _OFFSETS - _INPUTS[:, None] - predicted.mean
    score = [
        (_condition(_PARAMETERS + step, len(steps))[0] - _condition(_PARAMETERS - step, len(steps))[0])
        / (2 * _STEP)
        for step in _STEP * np.eye(len(_PARAMETERS))
    ]
    return Answers(
        log_likelihood=log_likelihoods[-1],
        filtering=moments(steps + 1),
        smoothing=moments(np.full_like(steps, len(steps))),
        residuals=np.nan_to_num(errors / np.sqrt(predicted.variance + _PARAMETERS[1] ** 2)),
        score=np.array(score),
    )


def _condition(parameters: np.ndarray, count: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Given the first observations: their log density, and the whole path's offset and covariance."""
    damping, scale, noise, lead = parameters
    num_steps, size = _OFFSETS.shape
    # The path, less the centre, solves a linear system whose right side is its independent noise.
    system, spread = np.eye(_OFFSETS.size), np.kron(np.eye(num_steps), noise * _NOISE)
    spread[:size, :size] = _START
    for step in range(1, num_steps):
        rows, columns = slice(size * step, size * (step + 1)), slice(size * (step - 1), size * step)
        system[rows, columns] = -np.array([[damping, _INPUTS[step]], [-0.1, 0.7]])
    response = np.linalg.inv(system)
    mean, covariance = lead * response[:, :size].sum(axis=1), response @ spread @ response.T

    errors = (_OFFSETS - _INPUTS[:, None]).ravel() - mean
    seen = np.flatnonzero(~np.isnan(errors[: size * count]))
    total = covariance[np.ix_(seen, seen)] + scale**2 * np.eye(len(seen))
    gain = np.linalg.solve(total, covariance[seen]).T
    distance = errors[seen] @ np.linalg.solve(total, errors[seen])
    return (
        -(distance + np.linalg.slogdet(2 * np.pi * total)[1]) / 2,
        (mean + gain @ errors[seen]).reshape(num_steps, size),
        (covariance - gain @ covariance[seen]).reshape(num_steps, size, num_steps, size),
    )
