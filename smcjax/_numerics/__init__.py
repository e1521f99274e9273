"""Arithmetic, pytrees, checks and loops that know nothing of state-space models."""
