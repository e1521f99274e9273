"""The library's warnings."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

_INTERNAL = ("smcjax", "jax", "equinox", "contextlib", "functools")


class SmcjaxWarning(Warning):
    """The base of the library's warnings: `warnings.simplefilter("error", sj.SmcjaxWarning)`."""


class WeightCollapseWarning(SmcjaxWarning, RuntimeWarning):
    """Weight degeneracy: some estimates rest on a handful of particles."""


class SamplerWarning(SmcjaxWarning, RuntimeWarning):
    """Draws from a posterior cannot be trusted: chains disagree, or the likelihood is too noisy."""


class UnmixedChainsWarning(SamplerWarning):
    """The chains disagree."""


class ConvergenceWarning(SmcjaxWarning, UserWarning):
    """A fit, a plan or a search stopped short of its answer."""


class ModelWarning(SmcjaxWarning, UserWarning):
    """The model does not suit the method or the data."""


class BlindFilterWarning(ModelWarning):
    """A Kalman gain is zero, whatever the data."""


class DataWarning(SmcjaxWarning, UserWarning):
    """Data were read in a way that you may not expect."""


class PrecisionWarning(SmcjaxWarning, UserWarning):
    """Digits were lost to the floating-point type."""


Held = list[tuple[str, type[SmcjaxWarning]]]
_held: contextvars.ContextVar[Held | None] = contextvars.ContextVar("held_warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect the warnings of work that may be discarded. If it is kept, `release` them."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def release(held: Held) -> None:
    for message, category in held:
        warn(message, category)


def warn(message: str, category: type[SmcjaxWarning]) -> None:
    """Warn at the caller's own line, however deep in the library or in JAX this is."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
