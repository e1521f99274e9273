"""Sensor networks whose nodes track a target in their own frames, and learn where their neighbours are.

After Kantas 2009, Sequential Decision Making in General State Space Models, chapters 6 to 8.
"""

from smcjax.networks._centralized import Centralized
from smcjax.networks._graph import Network
from smcjax.networks._localize import LocalizationResult, self_localize
from smcjax.networks._particle import BeliefPropagation

__all__ = ["BeliefPropagation", "Centralized", "LocalizationResult", "Network", "self_localize"]
