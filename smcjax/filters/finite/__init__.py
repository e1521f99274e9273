"""Exact inference for a state with finitely many values."""
