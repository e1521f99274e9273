"""The filtering methods, and the verbs that run a model through time."""

from smcjax.filters._block import BlockParticleFilter
from smcjax.filters._ensemble import EnsembleKalman
from smcjax.filters._filter import FilterResult, filter, log_likelihood
from smcjax.filters._flow import FlowFilter
from smcjax.filters._kalman import Kalman, UnscentedKalman
from smcjax.filters._particle import ParticleFilter
from smcjax.filters._rao_blackwellised import RaoBlackwellised
from smcjax.filters._sequential_mcmc import SequentialMCMC
from smcjax.filters._simulate import forecast, simulate

__all__ = [
    "BlockParticleFilter",
    "EnsembleKalman",
    "FilterResult",
    "FlowFilter",
    "Kalman",
    "ParticleFilter",
    "RaoBlackwellised",
    "SequentialMCMC",
    "UnscentedKalman",
    "filter",
    "forecast",
    "log_likelihood",
    "simulate",
]
