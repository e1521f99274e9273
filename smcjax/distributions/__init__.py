"""The distributions that a model's methods return."""

from smcjax.distributions._base import Distribution
from smcjax.distributions._bounded_normal import CensoredNormal, TruncatedNormal
from smcjax.distributions._compositions import Dirichlet, Multinomial
from smcjax.distributions._compound import Mixture, Product
from smcjax.distributions._continuous import Normal, StudentT, Uniform
from smcjax.distributions._deterministic import Deterministic
from smcjax.distributions._diffuse import Diffuse
from smcjax.distributions._discrete import Binomial, Categorical, NegativeBinomial, Poisson
from smcjax.distributions._euler_maruyama import EulerMaruyama
from smcjax.distributions._foreign import Simulator
from smcjax.distributions._hyperbolic import GeneralisedHyperbolic, SkewedT
from smcjax.distributions._inverse_gaussian import log_bessel_k
from smcjax.distributions._multivariate_normal import MultivariateNormal
from smcjax.distributions._positive import Beta, Exponential, Gamma, LogNormal
from smcjax.distributions._potential import Potential
from smcjax.distributions._rounded_normal import RoundedNormal
from smcjax.distributions._tangent_normal import TangentNormal
from smcjax.distributions._trials import Bernoulli, BetaBinomial
from smcjax.distributions._wrapped_normal import WrappedNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "CensoredNormal",
    "Deterministic",
    "Diffuse",
    "Dirichlet",
    "Distribution",
    "EulerMaruyama",
    "Exponential",
    "Gamma",
    "GeneralisedHyperbolic",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Potential",
    "Product",
    "RoundedNormal",
    "Simulator",
    "SkewedT",
    "StudentT",
    "TangentNormal",
    "TruncatedNormal",
    "Uniform",
    "WrappedNormal",
    "log_bessel_k",
]
