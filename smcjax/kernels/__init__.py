"""Markov kernels and metrics: `sj.SequentialMCMC(n, kernel=...)`, `sj.ParticleFilter(n, move=...)`."""

from smcjax.kernels._base import Chain, Kernel, TransitionInfo, metropolis
from smcjax.kernels._blackjax import BlackJAX
from smcjax.kernels._circulant import GeneralisedHMC
from smcjax.kernels._density import Density
from smcjax.kernels._hmc import HMC
from smcjax.kernels._langevin import MALA, ManifoldMALA
from smcjax.kernels._metrics import ConstantMetric, FisherMetric, HessianMetric, Preconditioner, SoftAbsMetric
from smcjax.kernels._persistent import BouncyParticle, ZigZag
from smcjax.kernels._random_walk import BlockGibbs, RandomWalk
from smcjax.kernels._riemannian import RiemannianHMC

__all__ = [
    "HMC",
    "MALA",
    "BlackJAX",
    "BlockGibbs",
    "BouncyParticle",
    "Chain",
    "ConstantMetric",
    "Density",
    "FisherMetric",
    "GeneralisedHMC",
    "HessianMetric",
    "Kernel",
    "ManifoldMALA",
    "Preconditioner",
    "RandomWalk",
    "RiemannianHMC",
    "SoftAbsMetric",
    "TransitionInfo",
    "ZigZag",
    "metropolis",
]
