"""How derivatives pass through a particle filter: `sj.ParticleFilter(n, gradient=...)`.

The choice changes no value of the filter, and costs nothing in a run that is not differentiated.
"""

from smcjax.gradients._backward import Marginal, PaRIS
from smcjax.gradients._path import Naive, PathSpace, Pathwise
from smcjax.gradients._variational import Variational

__all__ = ["Marginal", "Naive", "PaRIS", "PathSpace", "Pathwise", "Variational"]
