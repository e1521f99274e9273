"""What a subclass may inherit: every shortcut, but for those that would bypass a method that it overrides."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard, TypeVar

Kind = TypeVar("Kind")


def owner(cls: type, name: str) -> type:
    """The class from which this one takes an attribute."""
    return next(base for base in cls.__mro__ if name in vars(base))


def inherits(instance: object, kind: type[Kind], *hooks: str) -> TypeGuard[Kind]:
    """Whether the instance is of this kind, and its class leaves these hooks as that kind has them."""
    return isinstance(instance, kind) and all(
        owner(type(instance), hook) is owner(kind, hook) for hook in hooks
    )


def withdraw_shortcuts(cls: type, base: type, stands_for: Mapping[str, Iterable[str]]) -> None:
    """Give a new class the general form of each shortcut that was written for a hook which it replaces.

    Args:
        cls: The new class.
        base: The class that has the general forms, which call the hooks.
        stands_for: For the name of each shortcut, the hooks whose behaviour it takes for granted.
    """
    # `issubclass` would be wrong here: until it is complete, an abstract class shares its parent's cache.
    outdated = [
        name
        for name, hooks in stands_for.items()
        if owner(cls, name) is not base
        and not all(owner(cls, hook) in owner(cls, name).__mro__ for hook in hooks)
    ]
    for name in outdated:
        setattr(cls, name, vars(base)[name])


def before_withdrawal(instance: object, base: type, name: str) -> Any:
    """A shortcut as it was last written, whether or not it has been withdrawn since."""
    general = vars(base)[name]
    written = (vars(cls)[name] for cls in type(instance).__mro__ if name in vars(cls))
    return next((one for one in written if one is not general), general).__get__(instance, type(instance))
