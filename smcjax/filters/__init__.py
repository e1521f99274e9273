"""The filtering methods, and the verbs that run a model through time."""

from smcjax.filters._filter import filter, log_likelihood
from smcjax.filters._health import Health
from smcjax.filters._method import Method
from smcjax.filters._results import Filtered, FilterResult, PanelResult, SmoothResult
from smcjax.filters._simulate import forecast, simulate
from smcjax.filters._smooth import smooth
from smcjax.filters._states import Estimate, FilterState, GaussianState, ParticleState
from smcjax.filters.choice._choose import choose_method
from smcjax.filters.finite._filter import FiniteState
from smcjax.filters.gaussian._ensemble import EnsembleKalman
from smcjax.filters.gaussian._flow import FlowFilter
from smcjax.filters.gaussian._kalman import Kalman, UnscentedKalman
from smcjax.filters.mcmc._filter import SequentialMCMC
from smcjax.filters.particle._block import BlockParticleFilter
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.rao_blackwellised._filter import RaoBlackwellised
from smcjax.filters.whole_path._laplace import PathLaplace
from smcjax.filters.whole_path._twisted import TwistedParticleFilter

__all__ = [
    "BlockParticleFilter",
    "EnsembleKalman",
    "Estimate",
    "FilterResult",
    "FilterState",
    "Filtered",
    "FiniteState",
    "FlowFilter",
    "GaussianState",
    "Health",
    "Kalman",
    "Method",
    "PanelResult",
    "ParticleFilter",
    "ParticleState",
    "PathLaplace",
    "RaoBlackwellised",
    "SequentialMCMC",
    "SmoothResult",
    "TwistedParticleFilter",
    "UnscentedKalman",
    "choose_method",
    "filter",
    "forecast",
    "log_likelihood",
    "simulate",
    "smooth",
]
