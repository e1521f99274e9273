"""Rotations and poses, for `sj.TangentNormal`."""

from smcjax.manifolds._poses import SE2, SE3
from smcjax.manifolds._rotations import SO3

__all__ = ["SE2", "SE3", "SO3"]
