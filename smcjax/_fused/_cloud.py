"""Run a cloud of particles through a series: in one block if it fits, and else by a kernel for each step."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._fused import _derivatives
from smcjax._fused._backends import current_backend
from smcjax._fused._launch import SCRATCH, Backend, Kernel, launch
from smcjax._fused._program import Unfusable
from smcjax._fused._recipe import PLACE, Recipe, Stages
from smcjax._fused._source import Source, read_file
from smcjax._fused._words import count_words, to_words
from smcjax._numerics import _trees
from smcjax._numerics._contracts import floats
from smcjax._numerics._jaxpr import contains

BLOCK, STEP = "block", "step"

# One block holds any cloud of this size, and a larger one of particles that are small and quick to move.
_BLOCK_PARTICLES, _BLOCK_LIGHT_PARTICLES, _LIGHT_WORDS = 1024, 4096, 4
MAX_PARTICLES = 2**23
# Past this many light particles the time goes to memory, and XLA's path is the faster.
_MAX_LIGHT_BY_DEFAULT = 2**21
# In 32-bit words. Past these a particle lives mostly in memory, where XLA's path serves as well.
MAX_WORDS, MAX_WORDS_WITH_DERIVATIVES = 64, 256
# Every block reads a summary of every tile, so tiles grow rather than multiply, up to the largest share.
_PREFERRED_TILES, _MAX_SHARE = 512, 16
# A block has 48 kB of shared memory, of which its sums take up to 8 bytes a thread.
_SHARED_BYTES, _BYTES_OF_SUMS = 47 * 1024, 8
# A thread's moves are written side by side, so that they overlap, if together they are no longer than this.
_MAX_UNROLLED_STATEMENTS = 6000


class Schedule(NamedTuple):
    """What each of the T steps does besides its move."""

    is_first: Array  # whether it moves by `Recipe.first`
    restarts: Array  # whether it starts from equal weights, with no resampling
    offset: Array  # random uint32 words: the offset of systematic resampling
    dither: Array  # for rounding the weights to integers
    pool_offset: Array  # the offset for the pool from which candidates are picked


class Run(NamedTuple):
    """What each step gave, and the last cloud."""

    increments: Array  # (T,) logs of the total weight; -inf where the potentials were left out
    squares: Array  # (T,) sums of the squares of the normalised weights
    resampled: Array  # (T,) whether the step began by resampling
    means: Array  # (T, ...) of `Recipe.summands`
    spreads: Array  # (T, ...) of `Recipe.deviations`
    particles: PyTree  # (N, ...)
    log_weights: Array  # (N,), normalised
    ancestors: Array  # (N,)


class _Data(NamedTuple):
    rows: PyTree
    schedule: Array
    particles: PyTree
    log_weights: Array
    num_steps: Array | None


def run_cloud(
    recipe: Recipe,
    rows: PyTree,
    schedule: Schedule,
    cloud: tuple[PyTree, Array],
    threshold: float,
    num_steps: Array | None = None,
) -> tuple[Run, str]:
    """The run, with first derivatives in what the recipe closes over; and which kind of kernel made it.

    Args:
        recipe: What to do with one particle.
        rows: (T, ...) data.
        schedule: (T,) flags and random words.
        cloud: The (N, ...) particles before the first step, and their normalised log weights.
        threshold: A step resamples if the ESS is under this share of N. With 1 it always does.
        num_steps: To stop early, after at least one step. The later rows of the results are then zero.
    """
    backend, captured, count = current_backend(), _derivatives.Captured(), len(cloud[1])
    layout = _trees.layout_of(cloud[0], drop_axes=1)
    if count > MAX_PARTICLES:
        raise Unfusable(f"it has over {MAX_PARTICLES:,} particles")
    if count_words(layout) > MAX_WORDS:
        raise Unfusable(
            f"a particle takes {4 * count_words(layout):,} bytes, over the limit of {4 * MAX_WORDS}"
        )
    lifted = recipe.lifted(captured, _trees.layout_of(rows, drop_axes=1), layout)
    has_loop = contains(lifted.later.jaxpr, ["while", "scan"])  # type: ignore[attr-defined]
    is_light = count_words(layout) <= _LIGHT_WORDS and not has_loop
    if backend.has_fallback and is_light and count > _MAX_LIGHT_BY_DEFAULT:
        raise Unfusable(f"XLA's path is the faster for over {_MAX_LIGHT_BY_DEFAULT:,} small particles")
    job = _Job(backend, lifted, layout, threshold, count, is_light)
    table = jnp.stack([column.astype(np.uint32) for column in schedule], axis=1)
    data = _Data(rows, table, *cloud, num_steps)
    run = _derivatives.with_jacobian(lambda *given: job.run(*given)[0], job.run, captured.arrays, data)
    return run, job.kind


@dataclasses.dataclass(frozen=True)
class _Job:
    backend: Backend
    recipe: Any  # lifted
    layout: PyTree
    threshold: float
    count: int
    is_light: bool

    @property
    def kind(self) -> str:
        return (
            BLOCK if self.count <= (_BLOCK_LIGHT_PARTICLES if self.is_light else _BLOCK_PARTICLES) else STEP
        )

    @property
    def geometry(self) -> tuple[int, int, int]:
        """The number of blocks, of threads in each, and of particles in a thread."""
        if self.kind == BLOCK:
            # Light moves gain from few threads, with less to add up. Heavy ones need many, to hide waits.
            most_threads = (256 if self.count <= 2048 else 512) if self.is_light else 1024
            share = math.ceil(self.count / most_threads)
            share += share % 2 if self.is_light else 0  # whole pairs
            return 1, 32 * math.ceil(self.count / share / 32), share
        if self.is_light:
            # A thread's particles are neighbours, so with more than four a warp's reads are scattered.
            threads = 256 if self.count <= 2**20 else 512 if self.count <= 2**22 else 1024
            share = 2 if self.count <= 2**19 else 4
        else:
            # Four warps give one to each scheduler of a multiprocessor, for the least latency.
            threads, share = 128, min(math.ceil(self.count / (128 * _PREFERRED_TILES)), _MAX_SHARE)
        return math.ceil(self.count / (threads * share)), threads, share

    def run(self, parameters: list[Array], data: _Data, varying: Any = ()) -> tuple[Run, Run]:
        """The results, and their Jacobians in the parameters at some places."""
        stages = Stages(self.recipe, self.layout, parameters, varying)
        slopes = stages.num_slopes
        if stages.num_words + count_words(floats(slopes)) > MAX_WORDS_WITH_DERIVATIVES:
            raise Unfusable(
                f"a particle cannot carry its derivatives in {slopes:,} numbers (pass those that are fixed "
                "through jax.lax.stop_gradient)"
            )
        words = jax.vmap(lambda state: to_words(stages.held(state)), out_axes=1)(data.particles)
        found = (self._in_one_block if self.kind == BLOCK else self._step_by_step)(stages, data, words)
        if data.num_steps is not None:
            for name in ("report", "resampled", "means", "spreads"):
                is_done = jnp.arange(len(found[name])) < data.num_steps
                found[name] = _trees.select(is_done, found[name], jnp.zeros_like(found[name]))
        return _unpack(stages, found)

    def _kernel(self, stages: Stages, data: _Data) -> tuple[Kernel, dict[str, Array]]:
        """The kernel, and the operands that both kinds take."""
        (tiles, threads, share), source = self.geometry, Source(data.rows)
        size, slopes, candidates = stages.num_words, stages.num_slopes, self.recipe.picks.layout.size
        particle = {"words": _words(size), "own_score": floats(slopes)}
        family = particle | {
            "candidates": _words(candidates, size),
            "candidate_scores": floats(candidates, slopes),
        }
        source.define("move_first", functools.partial(stages.move, True), **PLACE._asdict(), **family)
        later = source.define(
            "move_later", functools.partial(stages.move, False), **PLACE._asdict(), **family
        )
        source.define("pick_candidates", stages.picks, number=PLACE.number)
        constants: dict[str, Any] = {
            "PARTICLES": self.count,
            "LOG_EQUAL_WEIGHT": -math.log(self.count),
            "THRESHOLD": float(self.threshold),
            "SHARE": share,
            "MOVES_AT_ONCE": share if share * len(later.lines) <= _MAX_UNROLLED_STATEMENTS else 1,
            "WORDS": size,
            "SLOPES": slopes,
            "CANDIDATES": candidates,
            "READS_CANDIDATES": bool({"candidates", "candidate_scores"} & later.names),
        }
        if self.kind == BLOCK:
            means, spreads = self._moment_sizes(stages)
            source.define("summands", stages.summands, **particle)
            source.define("deviations", stages.deviations, **particle, means=floats(means))
            constants |= {"SUMMANDS": means, "DEVIATIONS": spreads, "FITS_SHARED": self._fits_shared(stages)}
        text, operands = source.finish(**constants, TILES=tiles)
        num_steps = jnp.asarray(len(data.schedule) if data.num_steps is None else data.num_steps, np.int32)
        kernel = Kernel(
            self.backend, text + read_file("cloud.cu") + read_file(f"{self.kind}.cu"), threads, tiles
        )
        return kernel, operands | {"schedule": data.schedule, "num_steps": num_steps}

    def _moment_sizes(self, stages: Stages) -> list[int]:
        return [
            (1 + stages.num_slopes) * one.layout.size
            for one in (self.recipe.summands, self.recipe.deviations)
        ]

    def _fits_shared(self, stages: Stages) -> bool:
        with_total = stages.num_words + count_words(floats(stages.num_slopes)) + 1
        _, threads, share = self.geometry
        return (4 * with_total * share + _BYTES_OF_SUMS) * threads <= _SHARED_BYTES

    def _rows_of_results(self, stages: Stages, count: int) -> dict[str, Any]:
        means, spreads = self._moment_sizes(stages)
        return {
            "report": floats(count, 2 + 2 * stages.num_slopes),
            "resampled": jax.ShapeDtypeStruct((count,), bool),
            "means": floats(count, means),
            "spreads": floats(count, spreads),
        }

    def _in_one_block(self, stages: Stages, data: _Data, words: Array) -> dict[str, Array]:
        kernel, operands = self._kernel(stages, data)
        scratch = (
            0 if self._fits_shared(stages) else (len(words) + stages.num_slopes) * math.prod(self.geometry)
        )
        results = self._rows_of_results(stages, len(data.schedule)) | {
            "words": words,
            "logs": floats(1 + stages.num_slopes, self.count),
            "ancestors": jax.ShapeDtypeStruct((self.count,), np.int32),
            SCRATCH: floats(scratch),
        }
        return launch(kernel, operands | {"start_words": words, "start_logs": data.log_weights}, results)

    def _step_by_step(self, stages: Stages, data: _Data, words: Array) -> dict[str, Array]:
        """See step.cu for the buffers. XLA takes the moments, and drops that work if they are not used."""
        kernel, operands = self._kernel(stages, data)
        slopes, size, padding = stages.num_slopes, len(words), (0, math.prod(self.geometry) - self.count)
        cloud = {
            "words": jnp.pad(words, ((0, 2), padding)),
            "logs": jnp.pad(data.log_weights[None], ((0, slopes), padding)),
            "summaries": jnp.zeros((3 + 2 * slopes, kernel.num_blocks)),
        }
        results = {f"new_{name}": buffer for name, buffer in cloud.items()} | {
            "last_logs": cloud["logs"],
            "report": floats(2 + 2 * slopes),
            "resampled": jax.ShapeDtypeStruct((), bool),
        }

        # XLA would make a copy at the loop's own index from the host, and the step would be no CUDA graph.
        one = lax.optimization_barrier(jnp.int32(1))

        def one_launch(_: Array, carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            t, cloud, stacks = carry
            found = launch(kernel, operands | cloud | {"t": t}, results)
            row = _trees.take(data.rows, jnp.maximum(t - 1, 0))
            found |= _moments(stages, row, cloud["words"][:size], found["last_logs"])
            stacks = {
                name: lax.dynamic_update_index_in_dim(
                    stack, found[name], t + 1, 0, allow_negative_indices=False
                )
                for name, stack in stacks.items()
            }
            return t + one, {name: found[f"new_{name}"] for name in cloud}, stacks

        stacks = _trees.zeros(self._rows_of_results(stages, len(data.schedule) + 2))
        num_launches = 2 + (len(data.schedule) if data.num_steps is None else data.num_steps)
        _, cloud, stacks = lax.fori_loop(0, num_launches, one_launch, (jnp.int32(-1), cloud, stacks))
        return {name: stack[1:-1] if name == "resampled" else stack[2:] for name, stack in stacks.items()} | {
            "words": cloud["words"][:size, : self.count],
            "logs": cloud["logs"][:, : self.count],
            "ancestors": cloud["words"][size + 1, : self.count].astype(np.int32),
        }


def _words(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.uint32)


def _moments(stages: Stages, row: PyTree, words: Array, logs: Array) -> dict[str, Array]:
    weights = jnp.exp(logs[:1])

    def average(function: Any, *more: Array) -> Array:
        values = jax.vmap(lambda *own: function(row, *own, *more)["values"], 1, 1)(words, logs[1:])
        return jnp.where(weights == 0, 0.0, weights * values).sum(axis=1)

    means = average(stages.summands)
    return {"means": means, "spreads": average(stages.deviations, means)}


def _unpack(stages: Stages, found: dict[str, Array]) -> tuple[Run, Run]:
    report, slopes = found["report"], stages.num_slopes
    means, spreads = (
        found[name].reshape(len(report), 1 + slopes, found[name].shape[1] // (1 + slopes)).mT
        for name in ("means", "spreads")
    )
    particles, tangents = jax.vmap(stages.read, in_axes=1)(found["words"])
    run = Run(
        increments=report[:, 0],
        squares=report[:, 1],
        resampled=found["resampled"],
        means=means[..., 0],
        spreads=spreads[..., 0],
        particles=particles,
        log_weights=found["logs"][0],
        ancestors=found["ancestors"],
    )
    jacobians = Run(
        increments=jnp.where(report[:, :1] == -jnp.inf, 0.0, report[:, 2 : 2 + slopes]),
        squares=report[:, 2 + slopes :],
        resampled=None,  # type: ignore[arg-type]
        means=means[..., 1:],
        spreads=spreads[..., 1:],
        particles=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), tangents),
        log_weights=jnp.where(found["logs"][:1] == -jnp.inf, 0.0, found["logs"][1:]).T,
        ancestors=None,  # type: ignore[arg-type]
    )
    return run, jacobians
