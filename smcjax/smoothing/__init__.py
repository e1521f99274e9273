"""Estimates of past states from later observations. Each family in `smcjax.filters` has its own smoother."""

from smcjax.filters import SmoothResult, smooth

__all__ = ["SmoothResult", "smooth"]
