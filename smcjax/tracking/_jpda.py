"""What the user tells the tracker of clutter, missed detections, births and deaths."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import check_count, check_values
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.distributions._foreign import as_distribution, is_distribution
from smcjax.model import _layout
from smcjax.model._model import Model

Setting = ArrayLike | Callable[..., ArrayLike]

_SPARE_SLOTS = 64
_PROBABILITY = (lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
_RATE = (lambda rate: (rate >= 0) & (rate < np.inf), "finite and not negative")
_RANGES = {
    "detection_probability": _PROBABILITY,
    "survival_probability": _PROBABILITY,
    "threshold": _PROBABILITY,
    "clutter_rate": _RATE,
    "birth_rate": _RATE,
    "initial_count": _RATE,
}


class JPDA(eqx.Module):
    """Joint probabilistic data association (JPDA) with track existence, for `track_detections`.

    This is the track-oriented marginal multi-Bernoulli/Poisson filter (TOMB/P; Williams 2015, Marginal
    Multi-Bernoulli Filters), a form of JIPDA, with association by belief propagation (Williams and Lau 2014).
    With no births or deaths it is JPDA, and with one such target PDA. A target makes at most one detection
    in a step. Targets that have never been detected are taken to stay where they were born.

    Args:
        detection_probability: That a target is detected in a step. It may be a function `(x, u)`, which is
            taken at a track's predicted mean.
        clutter_rate: The mean number of false detections in a step, which is Poisson; or a function `(u)`.
        clutter: The distribution of one false detection, such as `sj.Uniform(low, high)`; or a function `(u)`
            that gives it.
        survival_probability: That a target lasts from one step to the next; or a function `(x, u)`, as above.
        birth_rate: The mean number of new targets in a step, which is Poisson; or a function `(u)`.
        birth: The distribution of a new target's state, or a function `(u)` that gives it. By default it is
            the model's initial distribution.
        initial_count: The mean number of targets at the first step, besides `starts`; by default
            `birth_rate`.
        max_tracks: The number M of slots. Any detection may begin a tentative track, so allow for the targets
            and three times `clutter_rate`. By default there is one for each start, and 64 more if there are
            births.
        threshold: A track is reported while its probability of existence is at least this.
    """

    detection_probability: Any
    clutter_rate: Any
    clutter: Any
    survival_probability: Any
    birth_rate: Any
    birth: Any
    initial_count: Any
    threshold: Any
    max_tracks: int | None = eqx.field(static=True)

    def __init__(
        self,
        detection_probability: Setting,
        *,
        clutter_rate: Setting | None = None,
        clutter: Any = None,
        survival_probability: Setting = 1.0,
        birth_rate: Setting | None = None,
        birth: Any = None,
        initial_count: ArrayLike | None = None,
        max_tracks: int | None = None,
        threshold: ArrayLike = 0.5,
    ) -> None:
        if (clutter is None) != (clutter_rate is None):
            raise ValueError(
                "False detections need both clutter_rate, their mean number in a step, and clutter, their "
                "distribution, such as sj.Uniform(low, high)."
            )
        if birth is not None and birth_rate is None and initial_count is None:
            raise ValueError("birth is given, but no target is ever born. Pass birth_rate or initial_count.")
        self.detection_probability = _as_setting("detection_probability", detection_probability)
        self.survival_probability = _as_setting("survival_probability", survival_probability)
        self.clutter_rate = None if clutter_rate is None else _as_setting("clutter_rate", clutter_rate)
        self.birth_rate = None if birth_rate is None else _as_setting("birth_rate", birth_rate)
        self.initial_count = None if initial_count is None else _as_number("initial_count", initial_count)
        self.threshold = _as_number("threshold", threshold)
        self.clutter, self.birth = _as_law("clutter", clutter), _as_law("birth", birth)
        self.max_tracks = None if max_tracks is None else check_count("max_tracks", max_tracks)

    @property
    def _has_births(self) -> bool:
        return self.birth_rate is not None or self.initial_count is not None

    def _num_slots(self, num_starts: int) -> int:
        if not (num_starts or self._has_births):
            raise ValueError("There is nothing to track. Pass starts, or give JPDA a birth_rate.")
        if self.max_tracks is None:
            return num_starts + _SPARE_SLOTS * self._has_births
        if self.max_tracks < num_starts:
            raise ValueError(f"max_tracks is {self.max_tracks}, but there are {num_starts} starts. Raise it.")
        return self.max_tracks

    def _value(self, name: str, *arguments: PyTree) -> Array:
        """A setting at this step: zero if it was left out, and NaN if it is out of range."""
        setting = getattr(self, name)
        if setting is None:
            return jnp.zeros(())
        value = _as_number(name, setting(*arguments)) if callable(setting) else setting
        return nan_unless(_RANGES[name][0](value), value)

    def _log_clutter_intensity(self, y: PyTree, u: PyTree) -> Array:
        if self.clutter is None:
            return jnp.full((), -jnp.inf)
        log_density = _law_at("clutter", self.clutter, u).observed_log_prob(y)
        return jnp.log(self._value("clutter_rate", u)) + log_density

    def _birth_law(self, model: Model, u: PyTree) -> Distribution:
        if self.birth is None:
            return _layout.call(model, "initial")
        law = _law_at("birth", self.birth, u)
        given, wanted = _trees.describe(law.layout), _trees.describe(_layout.state_layout(model))
        if given != wanted:
            raise ValueError(
                f"birth gives shape {given}, but a state has shape {wanted}. Make them the same."
            )
        return law


def _as_number(name: str, value: Any) -> Array:
    check_values(name, value, *_RANGES[name])
    if np.shape(value) != ():
        raise ValueError(f"{name} must be one number, but it has shape {np.shape(value)}.")
    return _trees.as_float(value)


def _as_setting(name: str, value: Any) -> Any:
    return value if callable(value) else _as_number(name, value)


def _as_law(name: str, law: Any) -> Any:
    is_function = callable(law) and not is_distribution(law)
    return law if law is None or is_function else as_distribution(law, f"The {name} of JPDA")


def _law_at(name: str, law: Any, u: PyTree) -> Distribution:
    return law if isinstance(law, Distribution) else as_distribution(law(u), f"The {name} of JPDA")
