"""Run a kernel's own text on the CPU, to test it with no GPU. It needs g++, and is slow."""

import ctypes
import dataclasses
import functools
import hashlib
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from smcjax._fused._source import read_file

# Undefined behaviour, such as an index past the end of an array, stops the process.
_CHECKS = "bounds,shift,signed-integer-overflow,integer-divide-by-zero,float-cast-overflow"
_FLAGS = (
    "-std=c++17 -O1 -w -shared -fPIC -fvisibility=hidden -U_FORTIFY_SOURCE "
    f"-fsanitize={_CHECKS} -fsanitize-undefined-trap-on-error"
)


@dataclasses.dataclass(frozen=True)
class Emulator:
    """A back end whose threads take turns. Each runs on until it must wait for others.

    Attributes:
        backwards: Whether the last thread and block go first. A kernel with no race gives the same results.
    """

    backwards: bool = False
    has_fallback = False

    def call(
        self, text: str, num_blocks: int, num_threads: int, results: Sequence[Any], operands: Sequence[Any]
    ) -> Sequence[Array]:
        grid = np.array([num_blocks, self.backwards], np.int32)
        return jax.ffi.ffi_call(_register(text)[0], results)(grid, *operands)


@functools.cache
def _register(text: str) -> tuple[str, ctypes.CDLL]:
    """The name of a handler that runs this kernel, and its library, which must stay loaded."""
    name = "smcjax_emulated_" + hashlib.sha256(text.encode()).hexdigest()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cu").write_text(text, "utf-8")
        path = Path(folder, f"{name}.so")
        command = [
            "g++",
            *_FLAGS.split(),
            "-I",
            folder,
            "-I",
            jax.ffi.include_dir(),
            "-xc++",
            "-",
            "-o",
            str(path),
        ]
        done = subprocess.run(command, input=read_file("emulator.cpp"), text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"g++ could not compile a fused kernel.\n{done.stderr[:4000]}")
        library = ctypes.CDLL(str(path))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.handler), platform="cpu")
    return name, library
