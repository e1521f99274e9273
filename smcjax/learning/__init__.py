"""Fitting parameters, in a batch or online, and sampling their posterior."""

from smcjax.learning._unconstrain import unconstrain
from smcjax.learning.likelihood._fit import fit
from smcjax.learning.likelihood._online import OnlineResult, fit_online
from smcjax.learning.likelihood._profile import Profile, profile_likelihood
from smcjax.learning.likelihood.iterated_filtering._if2 import IteratedFiltering
from smcjax.learning.likelihood.reporting._health import FitHealth
from smcjax.learning.likelihood.reporting._result import FitResult
from smcjax.learning.likelihood.search._em import EM
from smcjax.learning.posterior._gibbs import ParticleGibbs
from smcjax.learning.posterior._importance import ImportanceSampler
from smcjax.learning.posterior._marginal import MarginalLangevin, MarginalMetropolis
from smcjax.learning.posterior._posterior import Posterior
from smcjax.learning.posterior._sample import sample_posterior
from smcjax.learning.posterior._smc_squared import RunningPosterior, smc_squared

__all__ = [
    "EM",
    "FitHealth",
    "FitResult",
    "ImportanceSampler",
    "IteratedFiltering",
    "MarginalLangevin",
    "MarginalMetropolis",
    "OnlineResult",
    "ParticleGibbs",
    "Posterior",
    "Profile",
    "RunningPosterior",
    "fit",
    "fit_online",
    "profile_likelihood",
    "sample_posterior",
    "smc_squared",
    "unconstrain",
]
