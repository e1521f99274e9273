"""Filters that carry or assume a Gaussian: Kalman, unscented, ensemble and flow."""
