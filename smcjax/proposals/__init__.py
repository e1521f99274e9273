"""Proposals for new particles, and look-ahead weights for old ones."""

from smcjax.proposals._base import Proposal, Proposed
from smcjax.proposals._flow import EDH, LEDH
from smcjax.proposals._laplace import Laplace, ModeTracking
from smcjax.proposals._linearised import Linearised, linearised_look_ahead
from smcjax.proposals._prior import Prior, mean_look_ahead
from smcjax.proposals._unimodality import unimodality_bound

__all__ = [
    "EDH",
    "LEDH",
    "Laplace",
    "Linearised",
    "ModeTracking",
    "Prior",
    "Proposal",
    "Proposed",
    "linearised_look_ahead",
    "mean_look_ahead",
    "unimodality_bound",
]
