"""Samplers of counts and gamma variates, exact to the precision of the type and fast under `vmap`.

Each takes a key, parameters that broadcast to the shape of the result, and an `index` that numbers the key's
independent draws. An entry depends on the key, the index, its position and its own parameters, and on nothing
else in the batch. Where traced parameters are out of range a float is NaN, and a count is the most negative
integer.
"""

from smcjax._numerics.samplers._counts import binomial, multinomial, negative_binomial, poisson
from smcjax._numerics.samplers._gamma import gamma, log_gamma

__all__ = ["binomial", "gamma", "log_gamma", "multinomial", "negative_binomial", "poisson"]
