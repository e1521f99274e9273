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
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code, so others may not write to it
    except (OSError, RuntimeError):
        return {}
    return {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}


def _update(options: dict[str, Any]) -> None:
    for name, value in options.items():
        jax.config.update(name, value)
    if options:
        compilation_cache.reset_cache()
