"""Differentiable filtering in JAX: write a state-space model once, then filter, smooth and fit it."""

from smcjax import gradients, models, networks, proposals, resampling, tracking
from smcjax._parameters import covariance, interval, positive, real
from smcjax.distributions import (
    Binomial,
    Categorical,
    Mixture,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    Product,
    Simulator,
    StudentT,
    Uniform,
    WrappedNormal,
)
from smcjax.filters import (
    EnsembleKalman,
    FilterResult,
    FlowFilter,
    Kalman,
    ParticleFilter,
    UnscentedKalman,
    filter,
    forecast,
    log_likelihood,
    simulate,
)
from smcjax.learning import EM, FitResult, OnlineResult, fit, fit_online
from smcjax.model import Model
from smcjax.smoothing import SmoothResult, smooth

__version__ = "0.1.0"

__all__ = [
    "EM",
    "Binomial",
    "Categorical",
    "EnsembleKalman",
    "FilterResult",
    "FitResult",
    "FlowFilter",
    "Kalman",
    "Mixture",
    "Model",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "OnlineResult",
    "ParticleFilter",
    "Poisson",
    "Product",
    "Simulator",
    "SmoothResult",
    "StudentT",
    "Uniform",
    "UnscentedKalman",
    "WrappedNormal",
    "covariance",
    "filter",
    "fit",
    "fit_online",
    "forecast",
    "gradients",
    "interval",
    "log_likelihood",
    "models",
    "networks",
    "positive",
    "proposals",
    "real",
    "resampling",
    "simulate",
    "smooth",
    "tracking",
]
