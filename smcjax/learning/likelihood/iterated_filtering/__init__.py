"""Iterated filtering (IF2), which fits a model that can only be simulated."""
