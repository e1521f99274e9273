"""The flat, improper law of a state of which nothing is known."""

import math
from collections.abc import Sequence
from typing import ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from smcjax._numerics import _trees
from smcjax._numerics._checks import check_count
from smcjax.distributions._base import Distribution
from smcjax.distributions._compound import independent_parts
from smcjax.distributions._continuous import Normal

__all__ = ["Diffuse"]


class Diffuse(Distribution):
    """An exact diffuse start: the flat law of density 1, for `initial` or a part of its `sj.Product`.

    The log-likelihood is then the log of the integral of p(y | x_1) over the flat entries (de Jong 1991).
    That of statsmodels is lower by log(2 pi) / 2 for each of them. The data must determine them all.

    It serves `sj.Kalman` on a linear model, and the whole-path methods on any smooth one. It has no draws
    and no moments, so `sj.simulate` and the other methods refuse it.

    Args:
        shape: Of the entries that are flat: a tuple, or the length of a vector.
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    _has_no_moving_edge: ClassVar[bool] = True

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        self.shape = tuple(check_count("Each size in the shape of Diffuse", size) for size in sizes)

    @property
    def layout(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))

    def log_prob(self, value: ArrayLike) -> Array:
        return jnp.zeros(())

    def sample_at(self, key: Array, index: ArrayLike) -> NoReturn:
        _refuse("draws")

    @property
    def mean(self) -> NoReturn:
        _refuse("mean")

    @property
    def factor(self) -> NoReturn:
        _refuse("covariance")


def _refuse(what: str) -> NoReturn:
    raise TypeError(
        f"sj.Diffuse is flat, so it has no {what}. It serves as an initial law for sj.Kalman(), "
        "sj.PathLaplace() and sj.TwistedParticleFilter(n). To simulate, or for another method, give the "
        "model a proper initial law, such as sj.Normal; a ready-made one takes diffuse=False."
    )


def diffuse_entries(law: Distribution) -> np.ndarray:
    """The positions of the diffuse entries in the flattened state."""
    parts = independent_parts(law)
    if not any(isinstance(part, Diffuse) for part in parts):
        return np.zeros(0, int)
    flags = [np.full(_trees.size(part.layout), isinstance(part, Diffuse)) for part in parts]
    return np.flatnonzero(np.concatenate(flags))


def proper_moments(law: Distribution) -> tuple[Array, Array, Array]:
    """The flattened mean, a factor and the covariance, with the diffuse entries held at zero."""

    def of_part(part: Distribution) -> tuple[Array, Array, Array]:
        if isinstance(part, Diffuse):
            size = math.prod(part.shape)
            return jnp.zeros(size), jnp.zeros((size, 0)), jnp.zeros((size, size))
        return _trees.flatten(part.mean), part.factor, part._full_covariance

    means, factors, covariances = zip(*map(of_part, independent_parts(law)), strict=True)
    return jnp.concatenate(means), block_diag(*factors), block_diag(*covariances)


def made_proper(law: Distribution) -> Distribution:
    """The law with standard normal entries for its diffuse ones, where any typical draw will do."""
    return jax.tree.map(
        lambda part: Normal(jnp.zeros(part.shape), 1.0) if isinstance(part, Diffuse) else part,
        law,
        is_leaf=lambda part: isinstance(part, Diffuse),
    )
