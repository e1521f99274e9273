"""What a method's hooks declare that they can do, which lets the verbs take a faster route."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

Hook = TypeVar("Hook", bound=Callable[..., Any])


class Capability(enum.Flag):
    """A promise made by one hook.

    A subclass inherits it with the hook. One that writes the hook anew is served by the general route, which
    gives the same results.
    """

    # `update` calls `target.branch` itself, around as little code as it can.
    BRANCHES = enum.auto()
    # `update` is the Kalman filter's, whose gain does not depend on the observed values.
    KALMAN_GAIN = enum.auto()
    # `run` gives what `update` gives at each step in turn.
    STEPWISE = enum.auto()
    # `run` or `smooth` takes a panel's series laid end to end.
    JOINED_SERIES = enum.auto()


def declares(capability: Capability) -> Callable[[Hook], Hook]:
    """A decorator for a hook."""

    def mark(hook: Hook) -> Hook:
        hook.capability = capability  # type: ignore[attr-defined]
        return hook

    return mark


def can(method: object, capability: Capability, *hooks: str) -> bool:
    """Whether each of these hooks of the method declares the capability."""
    nothing = Capability(0)
    return all(capability in getattr(getattr(type(method), hook), "capability", nothing) for hook in hooks)
