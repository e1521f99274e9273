"""The covariance of neighbouring sensors' readings, with old readings fading away.

Equation 3.1 of the drift homotopy thesis, as a recursion.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float
from smcjax.tracking._field import SensorField, check_field


class RunningCovariance(eqx.Module):
    """The exponentially weighted covariance of each of P sensors with itself and its neighbours.

    This is equation 3.1 of the drift homotopy thesis, as a recursion. A sensor uses only its own readings and
    its neighbours', so an update takes time linear in the links. Start with `RunningCovariance.empty`.

    Attributes:
        neighbours: The field's (P, K) table of neighbours.
        forgetting: The forgetting factor.
        mean: (P,) weighted means of the readings.
    """

    neighbours: Array
    forgetting: Array
    mean: Array
    _weights: Array  # (P, K): the total weight of the readings that both sensors of a link took
    _products: Array  # (P, K): their weighted sum of products about the means

    @classmethod
    def empty(cls, field: SensorField, *, forgetting: ArrayLike) -> Self:
        """The state before any reading.

        Args:
            field: The sensors and their links.
            forgetting: Above 0 and at most 1. A reading that is n readings old has weight `forgetting`^n.
        """
        check_field(field)
        check_values("forgetting", forgetting, lambda f: (f > 0) & (f <= 1), "above 0 and at most 1")
        zeros = jnp.zeros(field.neighbours.shape)
        return cls(field.neighbours, as_float(forgetting), jnp.zeros(field.num_sensors), zeros, zeros)

    @property
    def values(self) -> Array:
        """Entry (j, k) is the covariance of sensor j with sensor `neighbours[j, k]`; 0 if it is unknown."""
        return self._products / jnp.where(self._weights > 0, self._weights, jnp.inf)

    def update(self, readings: ArrayLike) -> Self:
        """The covariance after more readings.

        Args:
            readings: (R, P), oldest first, with NaN where missing.
        """
        readings = as_float(readings)
        if readings.ndim != 2 or readings.shape[1] != len(self.mean):
            raise ValueError(
                f"The readings need shape (readings, {len(self.mean)}), a column for each sensor, "
                f"but they have shape {readings.shape}."
            )
        return _update(self, readings)


def of_neighbours(values: Array, neighbours: Array) -> Array:
    """The rows of `values` that a table of neighbours names, with zeros for its filler."""
    return values.at[neighbours].get(mode="fill", fill_value=0, wrap_negative_indices=False)


@jax.jit
def _update(old: RunningCovariance, readings: Array) -> RunningCovariance:
    count = len(readings)
    seen = ~jnp.isnan(readings.T)
    roots = jnp.where(seen, old.forgetting ** (jnp.arange(count)[None, ::-1] / 2), 0.0)
    faded = old.forgetting**count
    total = faded * old._weights[:, 0] + jnp.sum(roots**2, axis=1)
    offsets = jnp.where(seen, readings.T - old.mean[:, None], 0.0)
    shift = jnp.sum(roots**2 * offsets, axis=1) / jnp.where(total > 0, total, 1.0)
    deviations = roots * (offsets - shift[:, None])

    def link_sums(series: Array) -> Array:
        return jax.lax.map(
            lambda one: jnp.sum(series * of_neighbours(series, one), axis=1), old.neighbours.T
        ).T

    # The old products were about the old means.
    recentred = old._products + old._weights * shift[:, None] * of_neighbours(shift, old.neighbours)
    return type(old)(
        old.neighbours,
        old.forgetting,
        old.mean + shift,
        faded * old._weights + link_sums(roots),
        faded * recentred + link_sums(deviations),
    )
