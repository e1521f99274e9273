"""Ready-made models."""

from smcjax.models._linear import LinearGaussian, LocalLevel
from smcjax.models._tracking import BearingsRange
from smcjax.models._volatility import StochasticVolatility

__all__ = ["BearingsRange", "LinearGaussian", "LocalLevel", "StochasticVolatility"]
