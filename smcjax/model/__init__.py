"""The state-space model, its parameters, its data, and the problem that it poses at one step."""

from smcjax.model._model import Model
from smcjax.model._panel import Panel
from smcjax.model._series import Series
from smcjax.model._target import Target

__all__ = ["Model", "Panel", "Series", "Target"]
