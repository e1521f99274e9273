"""Saved files: their format, and how those of earlier releases are brought up to date."""

from smcjax._storage._files import load, save

__all__ = ["load", "save"]
