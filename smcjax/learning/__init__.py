"""Fitting parameters, in a batch or online, and sampling their posterior."""

from smcjax.learning._em import EM
from smcjax.learning._fit import FitResult, fit
from smcjax.learning._online import OnlineResult, fit_online

__all__ = ["EM", "FitResult", "OnlineResult", "fit", "fit_online"]
