"""Long work in compiled chunks, with progress between them and a checkpoint to resume from."""

import dataclasses
import glob
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._storage import _files
from smcjax.cli._console import say
from smcjax.cli._job import Job

CHECKPOINT_SECONDS = 5.0


def chunk_length(total: int, longest: int) -> int:
    """A length that divides the total if one is near, since a shorter last chunk is compiled again."""
    longest = max(1, min(total, longest))
    return next((length for length in range(longest, longest // 2, -1) if total % length == 0), longest)


def run_in_chunks(
    job: Job,
    advance: Callable[[Any, int, int], Any],
    rows_of: Callable[[Any], PyTree],
    total: int,
    length: int,
    report: Callable[[int], None],
) -> tuple[Any, PyTree]:
    """The last chunk's result, for its state, and the rows of all the chunks joined.

    `advance(state, start, stop)` gives a result with a `.state`, and gets None as the first state.
    `rows_of(result)` gives the NumPy arrays to keep.
    """
    path = job.settings.checkpoint
    result: Any = None
    done, pieces, due = 0, [], 0.0
    fingerprint = {} if path is None else job.fingerprint()
    if path is not None and (saved := _open(path, fingerprint)):
        # A blank result gives the structure that the saved arrays are put into.
        blank = _trees.zeros(jax.eval_shape(lambda: advance(None, 0, length)))
        done = saved.values["done"]
        state, rows = _restore(saved, blank.state, rows_of(blank), str(path))
        result, pieces = dataclasses.replace(blank, state=state), [rows]
        say(f"Resuming from {path}, at {done:,} of {total:,}.", error=True)
    while done < total:
        stop = min(done + length, total)
        result, done = advance(None if result is None else result.state, done, stop), stop
        pieces.append(rows_of(result))
        if path is not None and (time.monotonic() >= due or done == total):
            began, pieces = time.monotonic(), [_joined(pieces)]
            run = json.dumps(fingerprint)
            _files.save(path, {"run": run, "done": done, "state": result.state, "rows": pieces[0]})
            # The pause grows with the file, so that writing it stays a small part of the work.
            due = time.monotonic() + CHECKPOINT_SECONDS * max(1, 2 * (time.monotonic() - began))
        report(done)
    return result, _joined(pieces)


def _joined(pieces: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def _open(path: Path, fingerprint: dict[str, str]) -> _files.Contents | None:
    """The checkpoint, if there is one yet. Any other file is refused, and left as it is."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        return None
    remedy = "It was left as it is. Name a new file with `checkpoint`."
    try:
        saved = _files.read(path)
    except _files.UnreadableError as error:
        raise ValueError(f"{error.fault} {remedy}") from None
    if not isinstance(saved.values.get("run"), str):
        raise ValueError(f"{path} holds a saved {saved.kind}, not a checkpoint. {remedy}")
    earlier = json.loads(saved.values["run"])
    for name in fingerprint | earlier:
        if earlier.get(name) != fingerprint.get(name):
            raise ValueError(f"{path} is the checkpoint of a run that differs in its {name}. {remedy}")
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):  # of a run killed as it wrote
        leftover.unlink()
    return saved


def _restore(saved: _files.Contents, state: Any, rows: PyTree, source: str) -> tuple[Any, PyTree]:
    done = saved.values["done"]
    rows = jax.tree.map(lambda leaf: np.empty((done, *leaf.shape[1:]), leaf.dtype), rows)
    found = _files.restore(saved, {"run": "", "done": 0, "state": state, "rows": rows}, source)
    return found["state"], found["rows"]
