"""Resampling: `sj.ParticleFilter(n, resampler=...)`.

A resampler is a function `(key, weights, num_samples)` that returns the ancestors' indices, or a `Resampler`,
which may also return weights or new particles.
"""

from smcjax.resampling._base import Resampled, Resampler
from smcjax.resampling._kernel import Kernel
from smcjax.resampling._schemes import multinomial, residual, stratified, systematic
from smcjax.resampling._soft import Soft
from smcjax.resampling._transport import OptimalTransport

__all__ = [
    "Kernel",
    "OptimalTransport",
    "Resampled",
    "Resampler",
    "Soft",
    "multinomial",
    "residual",
    "stratified",
    "systematic",
]
