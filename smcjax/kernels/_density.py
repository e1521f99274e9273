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
    """One chain's target. Only `log_density` is required, and it need not be normalised.

    A posterior can offer more, for metrics and proposals: `fisher()` maps a position to the product with
    the likelihood's Fisher information there. It and `prior()` give None if the model lacks the moments.
    """

    log_density: Callable[[Array], Array]
    fisher: Callable[[], Callable[[Array], LinearMap] | None] = lambda: None
    prior: Callable[[], GaussianPrior | None] = lambda: None
    is_over_noise: bool = False  # the position is the prior's standard normal noise, not the state


# Chains side by side may have different targets: each has a row of `conditions`, such as its parent.
# The function runs once for each transition, so work that no position changes belongs in its body.
DensityAt = Callable[[PyTree], Density]
