"""Automatic forecasts: many structural models, fitted as one batch and averaged."""

from smcjax.forecasting._auto import auto_forecast

__all__ = ["auto_forecast"]
