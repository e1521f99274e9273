"""The gradient of the variational bound, for a learnt proposal and look-ahead.

Maddison and others 2017, Filtering Variational Objectives; Naesseth, Linderman, Ranganath and Blei 2018,
Variational Sequential Monte Carlo; Lawson, Raventós, Warrington and Linderman 2022, SIXO: Smoothing Inference
with Twisted Objectives; Mnih and Rezende 2016, Variational Inference for Monte Carlo Objectives.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from smcjax._numerics._autodiff import stop_gradient, with_derivative
from smcjax.gradients._base import Cloud, Estimator, Generation
from smcjax.gradients._path import Naive, PathSpace
from smcjax.model._target import Target

__all__ = ["Variational"]


class Variational(Estimator):
    """One pass that trains the model, the proposal and the look-ahead, by the gradient of `log_likelihood`.

    The mean of the log-likelihood estimate is a lower bound on the true one: the objective of FIVO (Maddison
    and others 2017), VSMC (Naesseth and others 2018) and, with a look-ahead, SIXO (Lawson and others 2022).
    Call the steps between two resamplings a stretch.

    - **The model** gets a consistent estimate of the score, whose bias falls as 1 / N. Resampling is not
      ignored: `score` carries the derivative across it.
    - **The proposal** gets the gradient of each stretch's own term of the bound, with the parents that it
      starts from held fixed and the next look-ahead standing for its future. Continuous draws are
      reparameterised. A discrete choice (integers, or the label of an `sj.Mixture`) gets its score function
      with the leave-one-out baseline of VIMCO (Mnih and Rezende 2016). With `threshold=0` that is unbiased
      for the bound. Otherwise it is biased, since it leaves out the effect on later stretches and on when
      the filter resamples. FIVO differs in following the particles through resampling.
    - **The look-ahead** is a discrete proposal of ancestors, and gets that same score function gradient. It
      has the same bias, and treats the ancestors as independent, which only `multinomial` makes them. It
      learns only at steps that resample, so use `threshold=1`. SIXO prefers to fit it by a separate
      density ratio estimate, which needs simulations of the model.

    A parameter with several of these roles gets the sum. The last two vanish as N grows, so the model's
    gradient stays consistent. A call of `step`, or a resumed run, begins a new stretch. The transition needs
    a fixed support, the densities must be continuous in the state, and the filter takes no move.

    Args:
        score: The estimator for the model: `PathSpace()` by default, or `PaRIS()` for a long series.
    """

    score: Estimator

    def __init__(self, *, score: Estimator | None = None) -> None:
        if score is not None and (not isinstance(score, Estimator) or isinstance(score, Naive | Variational)):
            raise TypeError(
                f"score must be a consistent estimator such as sj.gradients.PaRIS(), not {score!r}."
            )
        self.score = PathSpace() if score is None else score

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        return self.score.differentiate(target, key, generation)


def credit_for_choices(log_choices: Array, before: Array, after: Array, increment: Array) -> Array:
    """Zero, with the part of the bound's derivative that discrete choices add to that of the weights.

    The score function of particle i multiplies the step's increment, less a baseline: the increment that the
    other particles give without it. With normalised weights V before the step and W after it, that is
    log(1 - V_i) - log(1 - W_i). The weights carry the score function too, which accounts for W_i - V_i of it.
    What remains is of order 1 / N^2, and so is its noise.

    Args:
        log_choices: (N,) terms with the derivative of the log probability of each particle's choices.
        before: (N,) normalised log weights at the start of the step.
        after: Those at its end.
        increment: The step's increment of the log-likelihood.
    """
    before, after, increment = stop_gradient((before, after, increment))
    signal = _log_complements(before) - _log_complements(after)
    # A particle with no others beside it has no baseline.
    signal = jnp.where(jnp.isfinite(signal), signal, jnp.where(jnp.isfinite(increment), increment, 0.0))
    remainder = signal - (jnp.exp(after) - jnp.exp(before))
    return with_derivative(jnp.zeros(()), jnp.sum(remainder * log_choices))


def _log_complements(log_weights: Array) -> Array:
    """log(1 - W) of normalised weights. The largest may round to 1, so its complement is a sum."""
    is_largest = jnp.arange(len(log_weights)) == jnp.argmax(log_weights)
    others = jnp.where(is_largest, -jnp.inf, log_weights)
    return jnp.where(is_largest, logsumexp(others), jnp.log1p(-jnp.exp(others)))
