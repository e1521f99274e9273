"""Fitting parameters, in a batch or online, and sampling their posterior."""
