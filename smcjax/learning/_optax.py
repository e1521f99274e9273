"""Optax, which is imported when it is first used, and what noisy gradients need of its optimisers."""

import importlib
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

if TYPE_CHECKING:
    import optax
else:

    class _Deferred:
        def __getattr__(self, name: str) -> Any:
            return getattr(importlib.import_module("optax"), name)

    optax = _Deferred()

__all__ = ["check_optimizer", "optax"]


def check_optimizer(optimizer: Any) -> None:
    """Raise unless this is None, or an Optax optimiser that needs only gradients."""
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax optimizer such as optax.adam(0.01), not {optimizer!r}.")
    point = jax.ShapeDtypeStruct((2,), jnp.result_type(float))

    def can_update(*, with_value: bool) -> bool:
        def update(x: Any) -> Any:
            extra = {"value": x.sum(), "grad": x, "value_fn": jnp.sum} if with_value else {}
            return optimizer.update(x, optimizer.init(x), x, **extra)

        try:
            jax.eval_shape(update, point)
        except (TypeError, ValueError):  # it may also hold arrays of the real problem's size
            return False
        return True

    if not can_update(with_value=False) and can_update(with_value=True):
        raise TypeError(
            "This optimizer needs the objective's value, as optax.lbfgs, polyak_sgd and reduce_on_plateau "
            "do. Here each step sees another noisy objective, so values cannot be compared. Use one that "
            "needs only gradients, such as optax.adam with a schedule, or leave optimizer out."
        )
