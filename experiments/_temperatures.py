"""Vaswani's Example 1 and Algorithms 1 and 2 in NumPy. They share no code with the package.

Arrays have a leading axis of R trials. There are T steps, M places, two sensors at each, and N particles.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special, stats

from experiments._runner import Settings

_SEARCH_STEPS = 6
_NEVER = -1e30  # a log of zero that a product with zero leaves finite
# Which of a place's two sensors work.
_CASES = np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])


class Trials(NamedTuple):
    """Simulations of equations 1 and 12, and what a filter is told of them."""

    basis: np.ndarray  # (R, M, M): the columns of B_s, then those of B_r
    rate_scales: np.ndarray  # (M,)
    sensor_variance: np.ndarray
    failure_probabilities: np.ndarray  # (M, 2)
    failure_limit: np.ndarray
    temperatures: np.ndarray  # (R, T, M)
    readings: np.ndarray  # (R, T, M, 2)
    works: np.ndarray  # (R, T, M, 2)


class _Expansion(NamedTuple):
    """The (R, N) log likelihood, and what a search needs of each place's term."""

    log_likelihood: np.ndarray
    slopes: np.ndarray
    precisions: np.ndarray  # of the readings, each times the chance that its sensor works
    curvatures: np.ndarray  # minus the second derivatives


def simulate(study: Settings, random: np.random.Generator) -> Trials:
    count, size, limit = study["num_trials"], study["places"], study["failure_limit"]
    places = np.arange(size)
    bases = {
        "identity": lambda: np.eye(size),
        "cosine": lambda: fft.idct(np.eye(size), axis=0, norm="ortho"),
        "random": lambda: stats.ortho_group.rvs(size, size=count, random_state=random),
    }
    basis = np.broadcast_to(bases[study["basis"]](), (count, size, size))
    variances = np.where(places < study["num_sampled"], study["sampled_variance"], study["residual_variance"])
    rates = np.cumsum(np.sqrt(variances) * random.normal(size=(count, study["num_steps"], size)), axis=1)
    temperatures = np.cumsum(rates @ basis.mT, axis=1)
    failure = np.outer(places < study["failing_places"], study["failure_probabilities"])
    shape, noise = (*temperatures.shape, 2), study["sensor_variance"]
    works = random.random(shape) >= failure
    working = random.normal(temperatures[..., None], np.sqrt(noise), shape)
    readings = np.where(works, working, random.uniform(-limit, limit, shape))
    # As arrays, these can change without another compilation.
    sensors = np.asarray(noise), failure, np.asarray(limit)
    return Trials(basis, np.sqrt(variances), *sensors, temperatures, readings, works)


def told_the_failures(trials: Trials) -> np.ndarray:
    """(R, T, M) means of a Kalman filter that knows which sensors work. No filter does better on average."""
    count, num_steps, size = trials.temperatures.shape
    identity = np.broadcast_to(np.eye(size), trials.basis.shape)
    step = np.block([[identity, trials.basis], [0 * identity, identity]])
    factor = np.concatenate([trials.basis, identity], axis=1) * trials.rate_scales
    mean, covariance, means = np.zeros((count, 2 * size, 1)), np.zeros_like(step), []
    for t in range(num_steps):
        mean, covariance = step @ mean, step @ covariance @ step.mT + factor @ factor.mT
        weights = trials.works[:, t] / trials.sensor_variance
        precision = weights.sum(axis=-1, keepdims=True)
        score = np.sum(weights * (trials.readings[:, t] - mean[:, :size]), axis=-1, keepdims=True)
        gain = covariance[..., :size] @ np.linalg.inv(identity + precision * covariance[:, :size, :size])
        mean, covariance = mean + gain @ score, covariance - gain @ (precision * covariance[:, :size])
        means.append(mean[:, :size, 0])
    return np.stack(means, axis=1)


def particle_filter(
    trials: Trials, num_particles: int, num_sampled: int, residual: str, random: np.random.Generator
) -> np.ndarray:
    """(R, T, M) means. The `residual` is "drawn" (Algorithm 1), "tracked" (Algorithm 2) or "optimal"."""
    count, num_steps, size = trials.temperatures.shape
    temperatures, rates, means = *np.zeros((2, count, num_particles, size)), []
    # The temperatures' change for each standard normal entry of the residual's noise.
    loadings = (trials.basis * trials.rate_scales)[..., num_sampled:]
    for t in range(num_steps):
        readings = trials.readings[:, None, t]
        sampled = random.normal(size=(count, num_particles, num_sampled))
        rates[..., :num_sampled] += trials.rate_scales[:num_sampled] * sampled
        temperatures = temperatures + rates @ trials.basis.mT
        if residual == "optimal":
            noise, log_weights = _optimal(trials, temperatures, readings, random)
        else:
            noise, log_weights = _mode(trials, temperatures, readings, loadings), np.zeros(())
            at = _expand(trials, temperatures + noise @ loadings.mT, readings)
            if residual == "drawn":
                noise, log_weights = _draw_about(noise, _hessians(at.curvatures, loadings), random)
                at = _expand(trials, temperatures + noise @ loadings.mT, readings)
            log_weights = log_weights + at.log_likelihood - np.sum(noise**2, axis=-1) / 2
        rates[..., num_sampled:] += trials.rate_scales[num_sampled:] * noise
        temperatures = temperatures + noise @ loadings.mT
        weights = special.softmax(log_weights, axis=1)
        means.append(np.einsum("rn,rnm->rm", weights, temperatures))
        chosen = np.array([random.choice(num_particles, num_particles, p=row) for row in weights])[..., None]
        temperatures, rates = (np.take_along_axis(rows, chosen, axis=1) for rows in (temperatures, rates))
    return np.stack(means, axis=1)


def _log_cases(trials: Trials, errors: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two terms of equation 12, as logs: that a sensor works and that it has failed."""
    chance, limit = trials.failure_probabilities, trials.failure_limit
    working = (
        np.log1p(-chance)
        - (errors**2 / trials.sensor_variance + np.log(math.tau * trials.sensor_variance)) / 2
    )
    is_possible = (chance > 0) & (np.abs(readings) <= limit)
    return working, np.where(is_possible, np.log(np.where(is_possible, chance, 1.0) / (2 * limit)), _NEVER)


def _expand(trials: Trials, temperatures: np.ndarray, readings: np.ndarray) -> _Expansion:
    errors, variance = readings - temperatures[..., None], trials.sensor_variance
    working, failed = _log_cases(trials, errors, readings)
    total = np.logaddexp(working, failed)
    works = np.exp(working - total)
    precisions = works.sum(axis=-1) / variance
    return _Expansion(
        log_likelihood=total.sum(axis=(-2, -1)),
        slopes=np.sum(works * errors, axis=-1) / variance,
        precisions=precisions,
        curvatures=precisions - np.sum(works * (1 - works) * errors**2, axis=-1) / variance**2,
    )


def _hessians(curvatures: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Equation 13, in units of the residual's standard deviations."""
    count, size, rank = loadings.shape
    products = (loadings[..., :, None] * loadings[..., None, :]).reshape(count, size, -1)
    return np.eye(rank) + (curvatures @ products).reshape(count, -1, rank, rank)


def _mode(trials: Trials, predicted: np.ndarray, readings: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """A minimum of equation 3, by EM from the prediction."""
    noise = np.zeros((*predicted.shape[:2], loadings.shape[-1]))
    for _ in range(_SEARCH_STEPS):
        at = _expand(trials, predicted + noise @ loadings.mT, readings)
        gradient = at.slopes @ loadings - noise
        noise = noise + np.linalg.solve(_hessians(at.precisions, loadings), gradient[..., None])[..., 0]
    return noise


def _draw_about(
    modes: np.ndarray, hessians: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian draws, and minus their log densities. The prior's spread serves where a search fell short."""
    is_convex = np.linalg.eigvalsh(hessians)[..., :1, None] > 0
    lower = np.linalg.cholesky(np.where(is_convex, hessians, np.eye(modes.shape[-1])))
    standard = random.normal(size=modes.shape)
    log_determinants = np.log(np.linalg.diagonal(lower)).sum(axis=-1)
    draws = modes + np.linalg.solve(lower.mT, standard[..., None])[..., 0]
    return draws, np.sum(standard**2, axis=-1) / 2 - log_determinants


def _optimal(
    trials: Trials, predicted: np.ndarray, readings: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from p*, and their log weights. With the identity basis, a place's p* mixes four Gaussians."""
    errors, scales = readings - predicted[..., None], trials.rate_scales[:, None]
    working, failed = _log_cases(trials, errors, readings)
    precisions = 1 + scales**2 * _CASES.sum(axis=1) / trials.sensor_variance
    centres = scales * (errors @ _CASES.T) / trials.sensor_variance / precisions
    log_masses = (
        working @ _CASES.T + failed @ (1 - _CASES.T) + (precisions * centres**2 - np.log(precisions)) / 2
    )
    chosen = np.argmax(log_masses + random.gumbel(size=log_masses.shape), axis=-1, keepdims=True)
    draws = centres + random.normal(size=chosen.shape) / np.sqrt(precisions)
    log_weights = np.logaddexp.reduce(log_masses, axis=-1).sum(axis=-1)
    return np.take_along_axis(draws, chosen, axis=-1)[..., 0], log_weights
