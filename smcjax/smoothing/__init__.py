"""Estimates of past states from later observations."""

from smcjax.smoothing._smooth import SmoothResult, smooth

__all__ = ["SmoothResult", "smooth"]
