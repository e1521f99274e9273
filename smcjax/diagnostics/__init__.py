"""Checks that say whether to trust a model, a filter's estimate, or a set of Markov chains."""

from smcjax.diagnostics._chains import effective_sample_size, r_hat
from smcjax.diagnostics._forecasts import crps, residual_tests
from smcjax.diagnostics._likelihood import log_likelihood_error
from smcjax.diagnostics._residuals import residuals

__all__ = ["crps", "effective_sample_size", "log_likelihood_error", "r_hat", "residual_tests", "residuals"]
