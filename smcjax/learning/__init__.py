"""Fitting parameters, in a batch or online, and sampling their posterior."""

from smcjax.learning._em import EM
from smcjax.learning._fit import FitResult, fit
from smcjax.learning._gibbs import ParticleGibbs
from smcjax.learning._iterated import IteratedFiltering
from smcjax.learning._marginal import MarginalLangevin, MarginalMetropolis
from smcjax.learning._online import OnlineResult, fit_online
from smcjax.learning._posterior import Posterior
from smcjax.learning._sample import sample_posterior
from smcjax.learning._smc_squared import RunningPosterior, smc_squared

__all__ = [
    "EM",
    "FitResult",
    "IteratedFiltering",
    "MarginalLangevin",
    "MarginalMetropolis",
    "OnlineResult",
    "ParticleGibbs",
    "Posterior",
    "RunningPosterior",
    "fit",
    "fit_online",
    "sample_posterior",
    "smc_squared",
]
