"""Write a run's files together, or not at all."""

import io
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import smcjax as sj
from smcjax.tables._frames import as_csv


def check_destination(folder: Path) -> None:
    """Raise now, and not after a long run, if the results could not be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file, but `out` must be a folder. Name another.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"You cannot write in {existing}. Name another folder with `out`.")


def write_files(
    folder: Path, files: dict[str, Any], sources: Iterable[Path | None] = (), loaded: Path | None = None
) -> None:
    """Write frames, figures, models and dicts by name. On any failure the earlier files are put back.

    A file among the run's `sources` is never replaced. An earlier run's other results are removed, but for
    those sources and the model that this run `loaded`.
    """
    read = [source for source in sources if source and source.exists()]
    for source in read:
        if any((folder / name).exists() and (folder / name).samefile(source) for name in files):
            raise ValueError(f"The results would replace {source}. Name another folder with `out`.")
    for name in files:
        if (folder / name).is_dir():
            raise ValueError(
                f"{folder / name} is a folder, where a result belongs. Move it, or change `out`."
            )
    read += [loaded] if loaded and loaded.exists() else []
    stale = [path for path in _earlier_results(folder) if path.name not in files]
    stale = [path for path in stale if not any(map(path.samefile, read))]
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=".smcjax-", dir=folder))
    try:
        for name, content in files.items():
            _write(staging / name, content)
        _swap(folder, staging, list(files))
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    for path in stale:
        path.unlink(missing_ok=True)


def _earlier_results(folder: Path) -> list[Path]:
    """The files of the folder that its summary lists, if this command wrote that."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        listed = set(summary["files"]) if "smcjax" in summary["versions"] else set()
    except (OSError, ValueError, LookupError, TypeError):
        return []
    return [path for path in folder.iterdir() if path.name in listed and path.is_file()]


def _swap(folder: Path, staging: Path, names: list[str]) -> None:
    replaced = []
    try:
        for name in names:
            if (folder / name).exists():
                _keep(folder / name, staging / f"earlier-{name}")
            (staging / name).replace(folder / name)
            replaced.append(name)
    except BaseException:
        for name in replaced:
            if (staging / f"earlier-{name}").exists():
                (staging / f"earlier-{name}").replace(folder / name)
            else:
                (folder / name).unlink()
        raise


def _keep(path: Path, copy: Path) -> None:
    try:
        copy.hardlink_to(path)
    except OSError:  # a file system with no links
        shutil.copy2(path, copy)


def _write(path: Path, content: Any) -> None:
    if isinstance(content, sj.Model):
        sj.save(path, content)
    elif isinstance(content, Figure):
        picture = io.BytesIO()
        content.savefig(picture, format="png", dpi=110)
        path.write_bytes(picture.getvalue())
    elif isinstance(content, pd.DataFrame):
        path.write_bytes(as_csv(content).encode())
    else:
        path.write_bytes(json.dumps(_strict(content), indent=2, allow_nan=False).encode() + b"\n")


def _strict(value: Any) -> Any:
    """Plain values that JSON allows. An infinity becomes the string "inf" or "-inf", and NaN null."""
    if isinstance(value, dict):
        return {str(name): _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return None if math.isnan(value) else float(value) if math.isfinite(value) else str(value)
    if hasattr(value, "dtype"):
        return _strict(np.asarray(value).tolist())
    return value if value is None or isinstance(value, str | int) else str(value)
