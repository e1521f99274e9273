"""Entrants in processes of their own, which compile side by side and are then timed one at a time."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

# It marks an entrant's reports among whatever else is printed.
_MARK = "report: "


class Outcome(NamedTuple):
    first: float  # seconds, with tracing and compiling
    median: float  # of the later calls
    answer: float  # the mean of the first array that a call returns


def serve(call: Callable[[], Any]) -> None:
    """An entrant's side: make the first call, wait for a line of input, and repeat it for half a second."""

    def timed_call() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return time.perf_counter() - start, result

    first, result = timed_call()
    print(_MARK + json.dumps(first), flush=True)
    if not sys.stdin.readline():  # the other side has gone
        return
    seconds: list[float] = []
    while sum(seconds) < 0.5:
        seconds.append(timed_call()[0])
    outcome = Outcome(first, statistics.median(seconds), float(np.mean(jax.tree.leaves(result)[0])))
    print(_MARK + json.dumps(outcome), flush=True)


class Entrant:
    """The other side. Making one starts `python arguments`, and waits for its first call to end."""

    def __init__(self, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
        # Many share the device, so each takes only the memory that it uses.
        environment = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **environment}
        self._process = subprocess.Popen(
            [sys.executable, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        self._is_ready = self._next_report() is not None

    def _next_report(self) -> Any:
        reports = (line for line in self._process.stdout if line.startswith(_MARK))
        return json.loads(next(reports, "null").removeprefix(_MARK))

    def time(self) -> Outcome | None:
        """None if it failed, in which case it has printed why."""
        with self._process:
            if self._is_ready:
                print(file=self._process.stdin, flush=True)
            report = self._next_report()
        return report and Outcome(*report)
