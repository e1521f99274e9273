"""The state-space model that a user writes once."""

import abc
from typing import Any, dataclass_transform

import equinox as eqx
from jaxtyping import PyTree

from smcjax.model._parameters import check_parameters, covariance, interval, positive, real

__all__ = ["Model"]


@dataclass_transform(field_specifiers=(real, positive, interval, covariance, eqx.field))
class Model(eqx.Module):
    """A state-space model: three methods, written for one state, that each return a distribution.

    Fields declared with `sj.real`, `sj.positive`, `sj.interval` or `sj.covariance` are the parameters.
    Other fields are fixed data. A state is any pytree of arrays. `u` is row t of the inputs, or None.
    """

    def __check_init__(self) -> None:
        check_parameters(self)

    @abc.abstractmethod
    def initial(self) -> Any:
        """The distribution of the state at the first observation."""

    @abc.abstractmethod
    def transition(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of the state at step t, given the state x at step t - 1."""

    @abc.abstractmethod
    def observation(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of the observation at step t, given the state x at step t."""
