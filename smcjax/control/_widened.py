"""A proposal that widens Gaussian noise, to reach the rare, costly paths that an averse risk weighs most."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.proposals import Prior
from smcjax.proposals._base import Proposal, Proposed

_RATE = 0.1
_WIDEST = 100.0


class Widened(Proposal):
    """The transition, with each of its k standard normal noises given one of `variances`.

    They track the weighted mean square of the noise, which is the cross-entropy choice. Without this the
    weights of a quadratic cost have infinite variance from half the largest risk on.
    """

    variances: Array  # (k,); empty if the transition is no function of normal noise

    @classmethod
    def for_model(cls, model: Model) -> Self:
        """The transition as it is."""
        x = _trees.zeros(_layout.state_layout(model))
        size = eqx.filter_eval_shape(lambda x: _layout.call(model, "transition", x, None).noise_size, x)
        return cls(jnp.ones(size or 0))

    @property
    def in_use(self) -> Proposal:
        return self if self.variances.size else Prior()

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        standard = _random.normal(key, (len(log_weights), len(self.variances)))
        if target.is_first:
            drawn = Prior().propose(target, key, parents, log_weights)
            return drawn._replace(diagnostics={"noise": jnp.ones_like(standard)})
        variances = self.variances[None]
        noise = jnp.sqrt(variances) * standard
        children = jax.vmap(lambda parent, row: target.prior(parent).from_noise(row))(parents, noise)
        log_ratios = 0.5 * jnp.sum((1 - variances) * standard**2 + jnp.log(variances), axis=1)
        return Proposed(children, log_ratios, {"noise": noise}, noise)

    def adapt(self, log_weights: Array, diagnostics: dict[str, Array]) -> Self:
        """The proposal for the next step, from the normalised weights and the diagnostics of this one."""
        if not self.variances.size:
            return self
        squares = stop_gradient(jnp.sum(jnp.exp(log_weights)[:, None] * diagnostics["noise"] ** 2, axis=0))
        return type(self)(jnp.clip(self.variances + _RATE * (squares - self.variances), 1.0, _WIDEST))
