"""Derivatives that follow each particle's ancestral line, at a cost linear in N."""

from typing import ClassVar

import equinox as eqx
import jax
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import refuse_derivative
from smcjax.distributions._foreign import Foreign
from smcjax.gradients._base import Cloud, Estimator, Generation
from smcjax.model._target import Target

__all__ = ["Naive", "PathSpace", "Pathwise"]


class PathSpace(Estimator):
    """The path-space score function estimator: Fisher's identity along the ancestral lines.

    Poyiadjis, Doucet and Singh (2011, Algorithm 1), in the form of Ścibior and Wood (2021). It is consistent,
    takes O(N) time, and is the default. Path degeneracy makes its variance grow with the square of the
    series' length. Parts of a transition that have no density, or whose support moves with the parameters,
    are differentiated pathwise, by reparameterisation.
    """

    _pathwise: ClassVar[bool] = False

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        def one(parent: PyTree, child: PyTree) -> tuple[PyTree, Array]:
            prior = target.prior(parent)
            return prior.differentiate_at(child, pathwise=self._pathwise, own_draw=generation.from_prior)

        children, terms = jax.vmap(one)(generation.parents.particles, generation.children)
        if not _trees.is_real(children):
            terms += _refuse_simulated_integers(target, _trees.take(generation.parents.particles, 0))
        return Cloud(children, generation.parents.log_weights + terms)


class Pathwise(PathSpace):
    """The reparameterisation estimator: `PathSpace`, with Gaussian transitions differentiated at fixed noise.

    It is consistent, and has the lower variance when the transition's noise is small beside the
    observation's. The observation density must be continuous in the state.
    """

    _pathwise: ClassVar[bool] = True


class Naive(Estimator):
    """The gradient of variational SMC: differentiate the sampling code and ignore resampling.

    Naesseth, Linderman, Ranganath and Blei 2018. It is biased as a score, however large N is, and its
    variance is low. It reaches a proposal's parameters but not a look-ahead's; `Variational` reaches both,
    without that bias in the model's. A discrete choice in the proposal or the transition gets its score
    function, as in `Variational`. With `threshold=0` the gradient is unbiased for the variational bound.
    """

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        return Cloud(generation.children, generation.parents.log_weights)


def _refuse_simulated_integers(target: Target, parent: PyTree) -> Array | float:
    """Integers from a simulator have neither a density nor a pathwise derivative; zero would be wrong."""
    parts = jax.tree.leaves(target.prior(parent), is_leaf=lambda node: isinstance(node, Foreign))
    simulators = [part for part in parts if isinstance(part, Foreign) and not part.has_density]
    if all(_trees.is_real(part.layout) for part in simulators):
        return 0.0
    message = (
        "The model draws integers from a distribution with no log_prob, so the filter has no gradient. "
        "Fit it by iterated filtering, which needs none: sj.fit(..., optimizer=sj.IteratedFiltering()). "
        "sj.sample_posterior needs none either."
    )
    differentiable = eqx.filter((target.model, target.u), eqx.is_inexact_array)
    return refuse_derivative(_trees.flatten((differentiable, 0.0)).sum(), message)
