"""The distributions that a model's methods return."""

from smcjax.distributions._base import Distribution
from smcjax.distributions._compound import Mixture, Product
from smcjax.distributions._continuous import Normal, StudentT, Uniform
from smcjax.distributions._diffuse import Diffuse
from smcjax.distributions._discrete import Binomial, Categorical, NegativeBinomial, Poisson
from smcjax.distributions._euler_maruyama import EulerMaruyama
from smcjax.distributions._foreign import Simulator
from smcjax.distributions._hyperbolic import GeneralisedHyperbolic, SkewedT
from smcjax.distributions._inverse_gaussian import log_bessel_k
from smcjax.distributions._multivariate_normal import MultivariateNormal
from smcjax.distributions._wrapped_normal import WrappedNormal

__all__ = [
    "Binomial",
    "Categorical",
    "Diffuse",
    "Distribution",
    "EulerMaruyama",
    "GeneralisedHyperbolic",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Product",
    "Simulator",
    "SkewedT",
    "StudentT",
    "Uniform",
    "WrappedNormal",
    "log_bessel_k",
]
