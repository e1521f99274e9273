"""Draw results on a Matplotlib axis. Each takes `ax`, by default the current one, and returns it."""

from smcjax.plot._field import field
from smcjax.plot._series import ess, estimates
from smcjax.plot._trace import trace
from smcjax.plot._tracks import tracks

__all__ = ["ess", "estimates", "field", "trace", "tracks"]
