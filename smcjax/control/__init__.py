"""Control by simulation: plan the actions of a sensor, or learn a feedback policy."""

from smcjax.control._observers import Observers
from smcjax.control._partial import policy_gradient
from smcjax.control._risk import risk_sensitive
from smcjax.control._schedule import Plan, schedule
from smcjax.control._search import PolicyResult

__all__ = ["Observers", "Plan", "PolicyResult", "policy_gradient", "risk_sensitive", "schedule"]
