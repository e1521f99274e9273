"""Kernels on an NVIDIA GPU. NVRTC compiles the text to PTX, which a custom call of XLA's launches."""

import ctypes
import dataclasses
import functools
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from smcjax._fused._launch import Backend, Kernel, launch
from smcjax._fused._program import Unfusable
from smcjax._fused._source import read_file

# It is internal to XLA, and so is probed before it is trusted.
_CUSTOM_CALL = "__gpu$xla.gpu.ptx"
# Division and square roots to 2 units in the last place have no slow path to branch to, so the work of
# several particles can overlap. No other option of "fast maths" is taken.
_OPTIONS = ("--std=c++17", "--prec-div=false", "--prec-sqrt=false", "--disable-warnings")
_PROBE_THREADS = 64


@dataclasses.dataclass(frozen=True)
class Cuda:
    """The back end for GPUs of one compute capability, such as 90 for an H100."""

    capability: int
    has_fallback: bool = False

    def call(
        self, text: str, num_blocks: int, num_threads: int, results: Sequence[Any], operands: Sequence[Any]
    ) -> Sequence[Array]:
        # The settings are an attribute of MLIR, whose strings take any byte as two hexadecimal digits.
        escapes = {byte: f"\\{byte:02X}" for byte in (*range(32), ord('"'), ord("\\"))}
        settings = {
            "name": '"kernel"',
            "kernel_type": '"ptx"',
            "kernel_data": f'"{to_ptx(text, self.capability).translate(escapes)}"',
            **{"grid_x": num_blocks, "grid_y": 1, "grid_z": 1},
            **{"block_x": num_threads, "block_y": 1, "block_z": 1},
            "shared_mem_bytes": 0,
            "output_indices": list(range(len(operands), len(operands) + len(results))),
        }
        config = "{" + ", ".join(f"{name} = {value}" for name, value in settings.items()) + "}"
        call = jax.ffi.ffi_call(
            _CUSTOM_CALL, results, custom_call_api_version=2, legacy_backend_config=config
        )
        return call(*operands)


@functools.lru_cache(maxsize=128)
def to_ptx(text: str, capability: int) -> str:
    """Compile a kernel. It needs no device."""
    nvrtc = _nvrtc()
    _, program = nvrtc.nvrtcCreateProgram(text.encode(), b"kernel.cu", 0, [], [])
    try:
        options = [option.encode() for option in (f"--gpu-architecture=compute_{capability}", *_OPTIONS)]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            log = _read(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
            raise RuntimeError(f"NVRTC could not compile a fused kernel. Pass fused=False.\n{log[:2000]}")
        return _read(program, nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _read(program: Any, get_size: Any, get_text: Any) -> str:
    buffer = bytearray(get_size(program)[1])
    get_text(program, buffer)
    return buffer.rstrip(b"\0").decode()


def _nvrtc() -> Any:
    try:
        nvrtc = importlib.import_module("cuda.bindings.nvrtc")
        library = importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib("nvrtc")
    except (ImportError, RuntimeError) as error:
        raise Unfusable("NVRTC is not installed, which the extra smcjax[cuda] brings") from error
    # JAX loads NVRTC as it starts, but not this part, which NVRTC 13.0 cannot find beside itself.
    for path in Path(library.abs_path).parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(path))
    return nvrtc


def for_device(device: Any) -> Cuda:
    """The back end for a device. Raises unless a kernel runs there."""
    if device.platform != "gpu" or "cuda" not in device.client.platform_version.lower():
        raise Unfusable(f"its device is a {device.platform.upper()}, and not an NVIDIA GPU")
    _nvrtc()
    backend = Cuda(int(device.compute_capability.replace(".", "")))
    if (fault := probe(backend, device)) is not None:
        raise Unfusable(f"a trial kernel failed, as it does if NVRTC is newer than the driver ({fault})")
    return backend


@functools.cache
def probe(backend: Backend, device: Any) -> str | None:
    """What goes wrong with a small kernel that uses the features of the real ones; None if nothing does."""
    kernel = Kernel(backend, read_file("probe.cu"), _PROBE_THREADS, 1)
    values = np.arange(2 * _PROBE_THREADS, dtype=np.int32).reshape(2, -1)
    results = {"reversed": values[0], "swapped": values[0].astype(np.float32)}
    try:
        # It runs now, even if the caller is being traced.
        with jax.core.eval_context(), jax.default_device(device):
            run = jax.jit(jax.vmap(lambda own: launch(kernel, {"values": own}, results)))
            found = jax.device_get(run(values))
    except RuntimeError as error:
        return str(error).strip().splitlines()[-1][:200]
    right = {"reversed": values[:, ::-1], "swapped": values ^ 1}
    return None if all(np.array_equal(found[name], right[name]) for name in right) else "wrong results"
