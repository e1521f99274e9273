"""Check smcjax's answers on JAX's default device against exact ones, then time it beside its peers.

The exact answers come from NumPy code that shares nothing with the package. The exit status is 1 if a check
fails. The peers come with the extra `smcjax[benchmarks]`.
"""

import argparse
import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import _accelerator_times
from benchmarks._accelerator_checks import CHECKS, NUM_ERRORS, NUM_RUNS, ROUNDING
from benchmarks._device_jobs import CPU, JOBS, Sizes, london
from benchmarks._entrants import Entrant
from benchmarks._measles_peer import time_pypomp
from benchmarks._measure import print_table
from smcjax._fused._backends import current_backend
from smcjax._fused._program import Unfusable
from smcjax._numerics._memory import capacity
from smcjax._numerics.cpu import as_on_accelerator

# The hungriest run, backward sampling, holds a history and its paths.
BYTES_FOR_A_PARTICLE = 4000


def has_float64() -> bool:
    """A TPU only emulates it, and lacks its factorisations."""
    with jax.enable_x64(True), contextlib.suppress(RuntimeError, TypeError):
        return jax.default_backend() != "tpu" and bool(jnp.ones(()) + 2.0**-50 > 1)
    return False


def check(names: list[str], count: int, precision: str) -> list[str]:
    """Print a row for each comparison, and return the checks that failed."""
    failed = []

    def rows() -> Iterator[list[Any]]:
        for name in names:
            print(f"Checking {name} in {precision}", file=sys.stderr, flush=True)
            try:
                verdicts = CHECKS[name](count)
            except Exception as error:  # the other checks may still run
                traceback.print_exc()
                failed.append(f"{name} in {precision}")
                yield [name, type(error).__name__, "", "", "", "FAILS"]
                continue
            for quantity, (gap, allowed, error_of_mean, passes) in verdicts.items():
                if not passes:
                    failed.append(f"{name}: {quantity} in {precision}")
                yield [name, quantity, gap, allowed, error_of_mean or "", "ok" if passes else "FAILS"]

    title = (
        f"{precision}: a gap may be {ROUNDING[precision]:g} of the answer's size, and {NUM_ERRORS} standard "
        f"errors of the mean of {NUM_RUNS} runs with up to {count:,} particles"
    )
    with jax.enable_x64(precision == "float64"):
        print_table(title, ["method", "quantity", "gap", "allowed", "standard error", "verdict"], rows())
    return failed


def time_jobs(names: list[str], is_emulated: bool, workers: int, pypomp_python: str) -> list[str]:
    """Print a row for each job and tool, and return those that failed."""
    flags, failed = ["--emulate"] if is_emulated else [], []
    entries = [(name, tool) for name in names for tool in JOBS[name].tools]
    if "SMCJAX_DATA" not in os.environ:
        print("SMCJAX_DATA is not set, so the jobs run on simulated data.")

    def start(name: str, tool: str) -> Entrant:
        platform = {"JAX_PLATFORMS": "cpu"} if tool == CPU else {}
        return Entrant(["-m", "benchmarks._device_jobs", name, tool, *flags], platform)

    def rows(entrants: dict[tuple[str, str], Entrant]) -> Iterator[list[Any]]:
        for name in names:
            job = JOBS[name]
            for tool in job.tools:
                if (found := entrants[name, tool].time()) is None:
                    failed.append(f"{job.title}: {tool}")
                else:
                    yield [job.title, tool, 1e3 * found.median, found.first, f"{found.answer:.6g}"]
            if job.pypomp and not is_emulated:
                for run in time_pypomp(london(Sizes()), pypomp_python, [job.pypomp], runs=1) or ():
                    yield [job.title, "pypomp", 1e3 * run.best, run.first, f"{np.mean(run.values):.6g}"]

    with ThreadPoolExecutor(workers) as pool:
        entrants = dict(zip(entries, pool.map(lambda entry: start(*entry), entries), strict=True))
    header = ["job", "tool", "compiled call, ms", "first call, s", "answer"]
    print_table(
        f"Whole jobs, compiled {workers} at a time. pypomp has rows if installed", header, rows(entrants)
    )
    return failed


def has_kernels() -> bool:
    try:
        current_backend()
    except Unfusable as obstacle:
        print(f"\nThe whole jobs are left out, since {obstacle.cause}. --emulate tries them on a CPU.")
        return False
    return True


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--accelerator-forms", action="store_true", help="on a CPU, run the code that a GPU or TPU would"
    )
    parser.add_argument("--emulate", action="store_true", help="on a CPU, run small forms of the whole jobs")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="how many jobs compile at once")
    parser.add_argument(
        "--pypomp", default=sys.executable, help="a Python that has pypomp; by default this one"
    )
    parts = [*CHECKS, "times", "jobs"]
    parser.add_argument("--only", nargs="+", choices=[*parts, *JOBS], help="by default, all of these")
    options = parser.parse_args(arguments)
    chosen, device = options.only or parts, jax.devices()[0]
    is_cpu, most = device.platform == "cpu", int(min(capacity() / BYTES_FOR_A_PARTICLE, 10**6))
    forms = "a CPU" if is_cpu and not options.accelerator_forms else "an accelerator"
    print(
        f"Device: {device.device_kind} ({device.platform}), {capacity() / 1e9:.0f} GB; the code for {forms}."
    )
    precisions = ["float32", "float64"] if has_float64() else ["float32"]
    if len(precisions) == 1:
        print("It has no native float64, so only float32 is checked.")

    names, failed = [name for name in chosen if name in CHECKS], []
    with as_on_accelerator() if options.accelerator_forms else contextlib.nullcontext():
        for precision in precisions if names else []:
            failed += check(names, min(4000 if is_cpu else 100_000, most), precision)
        if "times" in chosen:
            with jax.enable_x64(False):
                _accelerator_times.bootstrap([10_000] if is_cpu else [10_000, most])
                _accelerator_times.kalman([5000] if is_cpu else [1000, most // 10])
    jobs = [name for name in JOBS if name in chosen or "jobs" in chosen]
    if jobs and (options.emulate or has_kernels()):
        failed += time_jobs(jobs, options.emulate, options.workers, options.pypomp)
    if names or failed:
        print("\nFAILED: " + "; ".join(failed) if failed else "\nEvery check passed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
