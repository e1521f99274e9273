"""The time between two rows, where a motion model takes it from its inputs."""

from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float
from smcjax.distributions._base import nan_unless


def as_time_step(step: ArrayLike) -> Array:
    """A step forwards in time, or none. A negative one raises an error, or gives NaN if it is traced."""
    # NaN passes, since differences of times begin with one, in the row that no transition reads.
    check_values("A time step", step, lambda step: ~(step < 0), "at least 0 (sort the rows by time)")
    step = as_float(step)
    return nan_unless(step >= 0, step)
