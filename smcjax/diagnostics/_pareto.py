"""The shape of the tail of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import numpy as np

PARETO_LIMIT = 0.7


def pareto_k(log_weights: np.ndarray) -> float:
    """The generalised Pareto shape of the largest weights, by Zhang and Stephens's (2009) estimate.

    Above 0.5 the weights have no variance, and above 0.7 their averages are useless. Infinite if there are
    too few to tell.
    """
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excesses = largest[1:] - largest[0]
    if count < 5 or excesses[count // 4] <= 0:
        return np.inf
    size = 30 + int(np.sqrt(count))
    rates = 1 / excesses[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excesses[count // 4])
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max())
    shape = np.log1p(-(weights @ rates) / weights.sum() * excesses).mean()
    return float((count * shape + 5) / (count + 10))
