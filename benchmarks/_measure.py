"""Timing and memory, measured in the same way by every benchmark."""

import itertools
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds of wall-clock time."""

    first: float  # with tracing and compiling
    best: float  # of the later calls


def timed(call: Callable[[], Any], *, repeats: int = 3) -> Timing:
    """Time a call whose result is a pytree of arrays. A short one is repeated for at least a second."""
    seconds = []
    while len(seconds) <= repeats or sum(seconds[1:]) < 1:
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:]))


def peak_megabytes() -> float:
    """The most host memory that this process has held, Python and JAX included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, under a title that names the device."""
    print(f"\n{title} ({jax.devices()[0].device_kind}, JAX {jax.__version__})\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
