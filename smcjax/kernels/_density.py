"""All that a kernel knows of its target: a log density over a flat vector."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jaxtyping import PyTree

LinearMap = Callable[[Array], Array]


class GaussianPrior(NamedTuple):
    """The Gaussian approximation to the prior's share of a density."""

    mean: Array  # (k,)
    precision: Array  # (k, k)


class Density(NamedTuple):
    """One chain's target. Only `log_density` is required; a posterior offers more, for metrics and proposals.

    Attributes:
        log_density: A function from a (k,) position to a scalar. It need not be normalised.
        fisher: `fisher()` maps a position to the product of a (k,) vector with the likelihood's Fisher
            information there. It gives None if the model lacks the moments.
        prior: `prior()` gives the (k,) `mean` and (k, k) `precision` of the prior's Gaussian approximation,
            or None if the model lacks the moments.
        is_over_noise: Whether the position is the prior's standard normal noise, not the state.
    """

    log_density: Callable[[Array], Array]
    fisher: Callable[[], Callable[[Array], LinearMap] | None] = lambda: None
    prior: Callable[[], GaussianPrior | None] = lambda: None
    is_over_noise: bool = False


# Chains side by side may have different targets: each has a row of `conditions`, such as its parent.
# The function runs once for each transition, so work that no position changes belongs in its body.
DensityAt = Callable[[PyTree], Density]
