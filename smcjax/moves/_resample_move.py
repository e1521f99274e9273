"""Resample-move (Gilks and Berzuini 2001, Following a Moving Target)."""

import math
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count
from smcjax.kernels._base import Kernel, as_kernel, first_step_size, run_chains, tune
from smcjax.kernels._metrics import Preconditioner
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.moves._base import Move, Moved
from smcjax.moves._coordinates import Coordinates, draw_positions
from smcjax.proposals._base import Proposal
from smcjax.resampling import _weights

__all__ = ["ResampleMove"]

_NUM_PILOTS = 64


class ResampleMove(Move):
    """Resample-move (Gilks and Berzuini 2001): MCMC moves after resampling, against degeneracy.

    At every step the children are weighed, resampled and moved, each with its parent fixed. The step size is
    tuned between steps and the metric comes from draws of its own, so the estimate of the likelihood stays
    unbiased.

    Diagnostics: `acceptance`, `divergences`, `step_size`, and `start_ess`, the ESS before resampling.

    Args:
        kernel: One of `sj.kernels`. `move=kernel` is short for `move=ResampleMove(kernel)`.
        num_moves: Transitions of the kernel for each particle at each step.
        coordinates: `"state"` moves the state, which must be real and have a density. `"auto"` moves the
            transition's noise where there is some, unless the metric is a matrix for the state or the
            proposal does not report its noise.
    """

    kernel: Kernel
    num_moves: int = eqx.field(static=True)
    prefer_noise: bool = eqx.field(static=True)

    def __init__(
        self, kernel: Kernel, *, num_moves: int = 1, coordinates: Literal["auto", "state"] = "auto"
    ) -> None:
        self.kernel = as_kernel(kernel)
        self.num_moves = check_count("num_moves", num_moves)
        self.prefer_noise = prefers_noise(coordinates, kernel)

    def start(self, model: Model, layout: PyTree, num_particles: int) -> Array:
        return first_step_size(self.kernel, _trees.size(layout))

    def apply(
        self,
        target: Target,
        key: Array,
        proposal: Proposal,
        parents: PyTree,
        log_weights: Array,
        tuning: Array,
    ) -> Moved:
        draw_key, selection_key, pilot_key, move_key = _random.split(key, 4)
        coordinates, positions, log_ratios, diagnostics = draw_positions(
            target, draw_key, proposal, parents, log_weights, "A move", prefer_noise=self.prefer_noise
        )
        preconditioner = pilot_preconditioner(self.kernel, coordinates, pilot_key, parents, log_weights)
        count = len(log_weights)
        origins, weights = select_weighted(
            selection_key, log_weights + log_ratios, coordinates.log_likelihoods(parents, positions), count
        )
        parents, positions = _trees.take((parents, positions), origins)
        moved = run_chains(
            self.kernel,
            move_key,
            coordinates.density,
            parents,
            positions,
            tuning,
            preconditioner,
            self.num_moves,
        )
        possible = jnp.isfinite(weights.log_total)
        positions = jnp.where(possible, moved.positions, positions)
        return Moved(
            particles=coordinates.states(parents, positions),
            log_weights=jnp.full(count, weights.log_total - math.log(count)),
            origins=origins,
            tuning=jnp.where(
                possible, tune(self.kernel, tuning, moved.acceptance, count * self.num_moves), tuning
            ),
            diagnostics={
                **diagnostics,
                "acceptance": moved.acceptance,
                "divergences": moved.divergences,
                "step_size": tuning,
                "start_ess": weights.ess,
            },
            noise=positions if coordinates.is_noise else None,
        )


def prefers_noise(coordinates: str, kernel: Kernel) -> bool:
    """Read the option `coordinates=`."""
    if coordinates not in ("auto", "state"):
        raise ValueError(f'coordinates must be "auto" or "state", but it is {coordinates!r}.')
    return coordinates == "auto" and not kernel.metric.needs_state


def select_weighted(
    key: Array, log_weights: Array, log_likelihoods: Array, count: int
) -> tuple[Array, _weights.Weights]:
    """`count` rows by their posterior weights; by `log_weights` alone if the observation is impossible."""
    weights = _weights.reweight(log_weights, log_likelihoods).weights
    chances = jnp.where(jnp.isnan(weights.log_total), 1.0, weights.relative)
    return resampling.systematic(key, chances, count), weights


def pilot_preconditioner(
    kernel: Kernel, coordinates: Coordinates, key: Array, parents: PyTree, log_weights: Array
) -> Preconditioner:
    """The kernel's metric at the likeliest of a few fresh children, which the particles know nothing of."""
    selection_key, draw_key = _random.split(key)
    rows = resampling.systematic(selection_key, _weights.exponentiate(log_weights).relative, _NUM_PILOTS)
    parents = _trees.take(parents, rows)
    positions = coordinates.sample(draw_key, parents)
    best = jnp.argmax(jnp.nan_to_num(coordinates.log_likelihoods(parents, positions), nan=-jnp.inf))
    return kernel.metric.preconditioner(coordinates.density(_trees.take(parents, best)), positions[best])


def as_move(move: Any) -> Move | None:
    """What a user may pass as `move=`, behind one interface."""
    if isinstance(move, Kernel):
        return ResampleMove(move)
    if move is None or isinstance(move, Move):
        return move
    raise TypeError(
        f"move must be an instance of one of sj.kernels or sj.moves, such as sj.kernels.HMC(), not {move!r}."
    )
