"""Moves that carry a particle filter's particles towards the posterior: `sj.ParticleFilter(n, move=...)`."""

from smcjax.moves._drift_homotopy import DriftHomotopy
from smcjax.moves._resample_move import ResampleMove

__all__ = ["DriftHomotopy", "ResampleMove"]
