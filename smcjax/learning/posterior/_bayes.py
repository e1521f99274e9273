"""A posterior over unconstrained coordinates, and what a sampler of it offers."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax._numerics import _random, _sharding, _trees
from smcjax._numerics._platform import by_platform
from smcjax.filters._method import Method
from smcjax.learning._problem import Problem
from smcjax.learning.posterior import _edges

LogPrior = Callable[[Any], Any]

_MANY_PARTICLES = 64


class Inference(Problem):
    """A problem with a prior, over (d,) positions in the model's parameter space."""

    prior: LogPrior
    mesh: Mesh | None = eqx.field(static=True, default=None)  # over which the filters are spread

    def __check_init__(self) -> None:
        if not callable(self.prior):
            raise TypeError(
                "log_prior must be a function of a model, such as lambda model: -model.scale, "
                f"but it is {self.prior!r}."
            )

    def model(self, coordinates: Array) -> Any:
        return self.space.fill(self.template, _edges.values_at(self.space, coordinates))

    def log_prior(self, position: Array) -> Array:
        """The log prior density of the position, with the Jacobian of the constraints."""
        return _edges.log_prior(self._prior_of, self.space, position) + self.space.log_jacobian(position)

    def position_of_draw(self, drawn: Any, key: Array) -> Array:
        """The position of a model that was drawn from the prior."""
        return _edges.position_of_draw(self._prior_of, self.space, drawn, key)

    def _prior_of(self, values: dict[str, Array]) -> Array:
        value = self.prior(self.space.fill(self.template, values))
        if value is None or jnp.size(value) != 1:
            found = "None" if value is None else f"shape {jnp.shape(value)}"
            raise ValueError(f"log_prior must give one number, but it gives {found}. Return the sum.")
        return _trees.as_float(value).reshape(())

    def map_filters(self, function: Callable[..., Any], *rows: PyTree) -> Any:
        """`jax.vmap` for a function that runs the filter.

        On CPU, large filters are over twice as fast one after another, as they can then skip resampling.
        """

        def locally(*own: PyTree) -> Any:
            if getattr(self.method, "num_particles", 0) < _MANY_PARTICLES:
                return jax.vmap(function)(*own)
            return by_platform(
                *own,
                cpu=lambda *own: lax.map(lambda row: function(*row), own),
                accelerator=jax.vmap(function),
            )

        return _sharding.on_each_device(locally, self.mesh)(*rows)

    def screen(self, proposed: Array, current: Array) -> tuple[Array, Array]:
        """Whether the prior allows a proposal, and where to run the model: never outside the prior."""
        # Far enough out, rounding makes a covariance singular, and then it has no finite coordinates.
        is_inside = jnp.isfinite(self.space.coordinates(self.model(proposed))).all()
        allowed = is_inside & jnp.isfinite(self.log_prior(proposed))
        return allowed, jnp.where(allowed, proposed, current)


def metropolis(
    key: Array, new: Array, old: Array, log_correction: Array | float = 0.0
) -> tuple[Array, Array]:
    """Whether to move from log density `old` to `new`, and with what probability. NaN never wins."""
    probability = jnp.exp(jnp.minimum(new - old + log_correction, 0.0))
    probability = jnp.where(jnp.isfinite(new) & ~jnp.isnan(probability), probability, 0.0)
    return _random.uniform(key, jnp.shape(new)) < probability, probability


class Point(NamedTuple):
    """Where a chain stands. The log density is -inf until it has found a valid point."""

    position: Array  # (d,)
    log_density: Array
    log_likelihood: Array | None = None
    gradient: Array | None = None
    path: PyTree = None


class Transition(NamedTuple):
    """One iteration of all the chains."""

    points: Point  # with a leading axis of chains, like the two last fields
    tuning: PyTree
    acceptance: Array  # the probability with which the proposal was accepted
    invalid: Array  # whether the model gave NaN where the prior allows it


class Sampler(eqx.Module):
    """A Markov kernel on all the chains at once, so that they can share what they learn in warm-up."""

    def num_extra_iterations(self, method: Method) -> int:
        """How many iterations besides the warm-up come before the first draw. Iteration 0 finds the start."""
        return 1

    def log_likelihood_variance(self, tuning: PyTree) -> Array | None:
        """The variance of the log-likelihood estimate at the end of the warm-up, if the sampler uses one."""
        return None

    @abc.abstractmethod
    def start(self, inference: Inference, position: Array, num_chains: int) -> tuple[Point, PyTree]:
        """One chain's point before iteration 0, and the tuning."""

    @abc.abstractmethod
    def step(
        self,
        inference: Inference,
        key: Array,
        points: Point,
        tuning: Any,
        iteration: Array,
        num_warmup: Array,
    ) -> Transition:
        """One iteration. The tuning may change in iterations 1 to `num_warmup`."""
