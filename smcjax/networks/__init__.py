"""Sensor networks whose nodes track a target in their own frames, and learn where their neighbours are."""

from smcjax.networks._graph import Network

__all__ = ["Network"]
