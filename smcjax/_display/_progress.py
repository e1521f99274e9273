"""The bar of `progress=True`, on standard error."""

import contextlib
import functools
import shutil
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from smcjax._display._table import decimals
from smcjax._numerics._checks import is_concrete
from smcjax._numerics.cpu import is_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_CELLS = 20
_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 5.0


class Bar:
    """One line that is redrawn in a terminal or a notebook. A log gets a line every five seconds."""

    def __init__(self, title: str, unit: str) -> None:
        self.title, self.unit, self.stream = title, unit, sys.stderr
        self.began = self.drawn_at = time.monotonic()
        self.status, self.length, self.is_live = "", 0, False
        self.share: float | None = None
        with contextlib.suppress(AttributeError, ValueError):
            self.is_live = "ipykernel" in type(self.stream).__module__ or self.stream.isatty()
        if self.is_live:
            self._draw("\r")

    def count(self, done: int, total: int) -> None:
        """Report work whose end is known."""
        self._update(f"{self.unit} {done} of {total}", done / total)

    def climb(self, done: int, log_likelihood: float) -> None:
        """Report a search, which ends when it has converged."""
        self._update(f"{self.unit} {done}, log-likelihood {decimals(log_likelihood)}", None)

    def close(self, has_finished: bool) -> None:
        self.share = 1.0 if has_finished else self.share or 0.0
        if self.status or self.is_live:
            self._draw("\n")

    def _update(self, status: str, share: float | None) -> None:
        self.status, self.share = status, share
        if time.monotonic() - self.drawn_at >= (_REDRAW_SECONDS if self.is_live else _LOG_SECONDS):
            self._draw("\r" if self.is_live else "\n")

    def _draw(self, end: str) -> None:
        self.drawn_at = time.monotonic()
        seconds = self.drawn_at - self.began
        if self.share is None:
            cells = " " * abs(int(8 * seconds) % (2 * _CELLS - 6) - (_CELLS - 3)) + "==="
        else:
            cells = "=" * int(_CELLS * self.share)
        clock = f"{int(seconds) // 60}:{int(seconds) % 60:02}"
        line = f"{self.title} [{cells:<{_CELLS}}] {clock} {self.status or 'starting'}"
        if self.is_live:
            # A line that wraps cannot be redrawn. The cursor rests at its start, so a warning replaces it.
            line = line.ljust(self.length)[: shutil.get_terminal_size((120, 24)).columns - 1]
            self.length = len(line)
        # A closed or absent stream must not cost the run.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            self.stream.write(line + end)
            self.stream.flush()


def shows_progress(title: str, unit: str, report: Callable[..., None]) -> Callable[[Function], Function]:
    """Let a verb take `progress=True`. The verb itself gets None, or a function such as `report`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*arguments: Any, progress: Any = None, **options: Any) -> Any:
            if progress is None or callable(progress):
                return function(*arguments, progress=progress, **options)
            if is_concrete(progress) and not isinstance(progress, bool | np.bool_):
                raise TypeError(
                    f"progress must be True, for a bar, or a function of two numbers, but it is {progress!r}."
                )
            if not is_concrete((progress, arguments, options)) or not progress or is_compiling():
                return function(*arguments, progress=None, **options)
            bar, has_finished = Bar(title, unit), False
            try:
                result = function(*arguments, progress=functools.partial(report, bar), **options)
                has_finished = True
            finally:
                bar.close(has_finished)
            return result

        return cast(Function, call)

    return decorate
