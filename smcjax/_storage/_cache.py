"""JAX's compilation cache, in the user's cache folder."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_folder() -> Path:
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    if base := os.environ.get("XDG_CACHE_HOME") or local:
        return Path(base) / "smcjax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "smcjax"


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | str:
    """Keep compiled programs on disk, so that later processes need only trace their models.

    It turns on JAX's persistent cache for the rest of this process, for all of its programs. Nothing else in
    the library changes a setting of JAX. The folder holds code: trust whoever can write to it. It only grows,
    and may be deleted at any time.

    Args:
        folder: Where to keep them. None is a folder that JAX has been given, or else `smcjax` in the user's
            cache folder, which the command uses too.

    Returns:
        The folder; or as text, an address such as `gs://bucket/cache`, which is left to JAX.
    """
    place = os.fspath(folder or jax.config.values["jax_compilation_cache_dir"] or cache_folder())
    path = place if "://" in place else Path(place).expanduser()
    try:
        options = _options(path)
    except OSError as error:
        raise OSError(f"The cache folder {path} cannot be made ({error.strerror}). Pass another.") from None
    _update(options | {"jax_enable_compilation_cache": True})
    return path


@contextlib.contextmanager
def compilation_caching(enabled: bool) -> Iterator[None]:
    """Use the cache inside the block. A folder that JAX has already been given is kept."""
    changes = _changes(enabled)
    earlier = {name: getattr(jax.config, name) for name in changes}
    _update(changes)
    try:
        with warnings.catch_warnings():
            # An entry that a killed run left half written is only compiled again.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        _update(earlier)


def _changes(enabled: bool) -> dict[str, Any]:
    if not enabled:
        return {"jax_enable_compilation_cache": False}
    if jax.config.values["jax_compilation_cache_dir"]:
        return {}
    try:
        return _options(cache_folder())
    except (OSError, RuntimeError):
        return {}


def _options(folder: Path | str) -> dict[str, Any]:
    if isinstance(folder, Path):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code, so others may not write to it
    return {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}


def _update(options: dict[str, Any]) -> None:
    for name, value in options.items():
        jax.config.update(name, value)
    if options:
        compilation_cache.reset_cache()
