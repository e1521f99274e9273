"""Samplers of the parameters' posterior."""
