"""A population model that is written as its flows and their rates."""

import abc
import contextlib
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random
from smcjax._numerics._checks import check_values, is_concrete, on_host
from smcjax._numerics._trees import as_float
from smcjax._numerics.cpu import compiled
from smcjax._numerics.samplers._limits import as_count, invalid_unless, largest_integer, overflow_remedy
from smcjax.distributions._foreign import Foreign, Simulator
from smcjax.model._model import Model
from smcjax.models._flows import Counts, Flow, advance, check_flows

__all__ = ["Compartments"]

_MAX_SUBSTEPS = 10**6


class Compartments(Model):
    """A stochastic compartment model, such as SEIR, moved by Euler-multinomial sub-steps (Breto et al. 2009).

    A subclass declares its parameters as fields, and writes `initial_counts`, `flows` and `observation`. The
    state is a dict of integers of one shape: scalars, or arrays with an entry for each region or age group.

    In a sub-step of length h the rates stay as they were at its start. A person leaves a compartment with
    probability 1 - exp(-h times the sum of its rates), by an exit chosen in proportion to its rate. Births
    are Poisson. The transition has no density and no derivative: fit it with `sj.IteratedFiltering`.

    The unit of time is yours. The rates, the noise, `duration`, `lead_time` and `num_substeps` all share it.

    Args:
        num_substeps: Sub-steps in one unit of time, any positive number: with rates per year, 365.25 makes
            them a day long. A step is cut into the fewest equal parts that are no longer than
            1 / `num_substeps`, and may have a million at most.
        lead_time: How long before the first observation `initial_counts` holds. The first observation's
            counters cover that time.
        lead_inputs: The u that `flows` gets during `lead_time`, shaped like one row of the inputs.
    """

    num_substeps: float = eqx.field(static=True, default=1, kw_only=True)
    lead_time: float = eqx.field(static=True, default=0.0, kw_only=True)
    lead_inputs: PyTree = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        name = type(self).__name__
        is_number = isinstance(self.num_substeps, numbers.Real) and not isinstance(self.num_substeps, bool)
        if not (is_number and 0 < self.num_substeps < math.inf):
            raise ValueError(
                f"{name}.num_substeps must be a plain number above 0, not {self.num_substeps!r}. It fixes "
                "the length of a loop, so it cannot be an array or be traced."
            )
        if not (isinstance(self.lead_time, numbers.Real) and 0 <= float(self.lead_time) < math.inf):
            raise ValueError(f"{name}.lead_time must be a plain number, 0 or more, not {self.lead_time!r}.")

    @abc.abstractmethod
    def initial_counts(self) -> Mapping[str, ArrayLike]:
        """The count in each compartment and counter, by name, `lead_time` before the first observation.

        They may depend on parameters, and broadcast against each other. Floats are rounded; in float32, only
        integers keep their last digits above 2^24.
        """

    @abc.abstractmethod
    def flows(self, x: Counts, u: PyTree, t: Array) -> Sequence[Flow]:
        """A list of `sj.models.Flow`: the same arrows at each call, with their present rates.

        Written as `flows(self, x, u, t, dt)`, with no default, it also gets the sub-step's length, which is
        above 0. A pulse of n people in one sub-step is then a rate of n / dt. For rates that follow a table
        through time, see `sj.models.Covariates`.

        Args:
            x: The counts at the start of a sub-step.
            u: The row of the inputs at the observation that ends this step, or None.
            t: The start of the sub-step less the time of that observation, from -`duration(u)` up to 0.
        """

    def duration(self, u: PyTree) -> ArrayLike:
        """The time since the observation before: 1, unless a subclass says otherwise. It may be 0.

        Args:
            u: The row of the inputs at this observation, or None.
        """
        return 1.0

    def initial(self) -> Foreign:
        counts = self._known_counts()
        if not self.lead_time:
            is_valid = jnp.all(jnp.stack(list(counts.values())) >= 0)
            return _Simulated(Simulator(lambda key: counts), f"{type(self).__name__}.initial", is_valid)
        try:
            return self._run("initial", counts, self.lead_inputs, self.lead_time)
        except (TypeError, ValueError) as error:
            if self.lead_inputs is None:
                error.add_note("During lead_time, u is None. If `flows` reads it, pass a row as lead_inputs.")
            raise

    def transition(self, x: Counts, u: PyTree) -> Foreign:
        return self._run(
            "transition", {name: as_count(count) for name, count in x.items()}, u, self.duration(u)
        )

    def _known_counts(self) -> Counts:
        source, given = f"{type(self).__name__}.initial_counts", self.initial_counts()
        if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
            raise TypeError(f'{source} must return a dict such as {{"S": 990, "I": 10}}, not {given!r}.')
        counts = {}
        for name, value in given.items():
            check_values(
                f"The count {name!r} of {source}",
                value,
                lambda count: (count >= 0) & (count <= largest_integer()),
                f"0 or more, and {overflow_remedy()}",
            )
            value = on_host(value) if is_concrete(value) else jnp.asarray(value)
            counts[name] = as_count(value.round() if jnp.issubdtype(value.dtype, np.floating) else value)
        shapes = {name: count.shape for name, count in counts.items()}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(
                f"{source} has the shapes {shapes}, which do not broadcast. Give each one number, or one for "
                "every region."
            ) from None
        return {name: jnp.broadcast_to(count, shape) for name, count in counts.items()}

    def _run(self, method: str, counts: Counts, u: PyTree, duration: ArrayLike) -> Foreign:
        name, longest = type(self).__name__, _MAX_SUBSTEPS / self.num_substeps
        label = f"{name}.lead_time" if method == "initial" else f"{name}.duration"
        # NaN passes, since differences of times begin with one, in the row that no transition reads.
        requirement = f"from 0 to {longest:g} (sort the rows by time, and use the time unit of the rates)"
        check_values(label, duration, lambda time: ~((time < 0) | (time > longest)), requirement)
        if np.shape(duration):
            raise ValueError(f"{label} must be one number, but it has shape {np.shape(duration)}.")
        parts, duration = self._count_substeps(duration, longest), as_float(duration)
        flows = self._flows_of_step(u, duration, parts)(counts, -duration)
        is_valid = (parts >= 0) & check_flows(name, flows, counts)
        draw = Simulator(lambda key: self._draw(_random.as_key(key), counts, u, duration, parts))
        return _Simulated(draw, f"{name}.{method}", is_valid)

    def _flows_of_step(
        self, u: PyTree, duration: Array, parts: Array | int
    ) -> Callable[[Counts, Array], Sequence[Flow]]:
        """`flows` as a function of the counts and the time."""
        flows: Callable[..., Sequence[Flow]] = self.flows
        if not _wants_length(flows, type(self).__name__):
            return lambda x, t: flows(x, u, t)
        # A step of no time has no sub-step, but its rates are still checked, and they may divide by dt.
        length = jnp.where(parts > 0, duration / jnp.maximum(as_float(parts), 1.0), 1 / self.num_substeps)
        return lambda x, t: flows(x, u, t, as_float(length))

    def _count_substeps(self, duration: ArrayLike, longest: float) -> Array | int:
        """-1 for a duration out of range. A Python integer if the duration is known."""
        xp: Any = np if is_concrete(duration) else jnp
        time = xp.asarray(duration, jnp.result_type(float))
        # A difference of two times may be a little over a whole number of sub-steps, by rounding.
        parts = xp.where(time > 0, xp.maximum(xp.ceil(time * self.num_substeps - 1e-3), 1), 0)
        parts = xp.where((time >= 0) & (time <= longest), parts, -1).astype(np.int32)
        return int(parts) if xp is np else parts

    @compiled
    def _draw(self, key: Array, counts: Counts, u: PyTree, duration: Array, parts: Array | int) -> Counts:
        counts = advance(key, counts, self._flows_of_step(u, duration, parts), duration, parts)
        return {name: invalid_unless(jnp.asarray(parts >= 0), count) for name, count in counts.items()}


def _wants_length(flows: Callable[..., Any], name: str) -> bool:
    """Whether `flows` needs a fourth argument. One with a default is the subclass's own affair."""
    signature = inspect.signature(flows)
    for count in (3, 4):
        with contextlib.suppress(TypeError):
            signature.bind(*[None] * count)
            return count == 4
    raise TypeError(
        f"{name}.flows must take (self, x, u, t) or (self, x, u, t, dt), but it takes {signature}."
    )


class _Simulated(Foreign):
    """A simulator that says whether its rates were in range, which its integers cannot show as NaN."""

    _is_valid: Array

    @property
    def is_valid(self) -> Array:
        return self._is_valid
