"""The state-space model that a user writes once."""

import abc
from typing import Any, dataclass_transform

import equinox as eqx
from jaxtyping import PyTree

from smcjax._display._fields import module_html, module_text
from smcjax.model._parameters import check_parameters, covariance, interval, positive, real, simplex

__all__ = ["Model"]


@dataclass_transform(field_specifiers=(real, positive, interval, covariance, simplex, eqx.field))
class Model(eqx.Module):
    """A state-space model, or hidden Markov model: three methods that each return a distribution.

    The methods are written for one state, which is any pytree of arrays. Fields declared with `sj.real`,
    `sj.positive`, `sj.interval`, `sj.covariance` or `sj.simplex` are the parameters. Other fields are
    fixed data.
    """

    def __check_init__(self) -> None:
        check_parameters(self)

    def __repr__(self) -> str:
        return module_text(self)

    def _repr_html_(self) -> str | None:
        return module_html(self)

    @abc.abstractmethod
    def initial(self) -> Any:
        """The distribution of the state at the first observation."""

    @abc.abstractmethod
    def transition(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of the state at step t, given that at step t - 1.

        Args:
            x: One state, at step t - 1.
            u: Row t of the inputs, or None.
        """

    @abc.abstractmethod
    def observation(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of the observation at step t, given the state.

        Args:
            x: One state, at step t.
            u: Row t of the inputs, or None.
        """
