import io
import sys

import jax
import pytest

from smcjax._display import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@_progress.shows_progress("Working", "step", _progress.Bar.count)
def work(stop=4, *, progress=None):
    for done in range(1, 5):
        if done > stop:
            raise KeyboardInterrupt
        if progress is not None:
            progress(done, 4)
    return 1.0


def test_a_terminal_gets_one_line_that_is_ended_even_on_an_interrupt(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "_REDRAW_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        work(2, progress=True)
    frames = sys.stderr.getvalue().split("\r")
    assert [frame.count("=") for frame in frames[1:]] == [5, 10, 10]
    assert frames[-1].endswith("step 2 of 4\n")
    assert sys.stderr.getvalue().count("\n") == 1


def test_a_log_gets_whole_lines(capsys):
    work(progress=True)
    printed = capsys.readouterr().err
    assert printed.endswith("step 4 of 4\n")
    assert "\r" not in printed


def test_nothing_is_drawn_when_traced_or_not_asked_for(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    work(progress=False)
    jax.jit(lambda: work(progress=True))()
    jax.jit(work)(progress=True)
    assert not sys.stderr.getvalue()


def test_a_missing_or_closed_stream_does_no_harm(monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert work(progress=True) == 1


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="progress must be True"):
        work(progress="bar")
