"""Laws that put mass on a point or a plane, which a continuous proposal or move never reaches."""

import jax

from smcjax._numerics._spaces import refusal
from smcjax.distributions._base import Distribution


def require_full_density(law: Distribution, user: str) -> None:
    """Raise if any part of a state's law is on a group, or sets `_is_singular`.

    Its weights would be wrong with no sign.
    """
    if law._spans:
        raise TypeError(refusal(user))
    if getattr(law, "_is_singular", False):
        raise TypeError(
            f"{user} moves the state continuously, but {type(law).__name__} puts mass on a bound or a plane. "
            "Use sj.ParticleFilter with its default proposal and no move, or keep an unconstrained state and "
            "transform it where it is used."
        )
    for part in jax.tree.leaves(law, is_leaf=lambda node: node is not law and isinstance(node, Distribution)):
        if part is not law and isinstance(part, Distribution):
            require_full_density(part, user)
