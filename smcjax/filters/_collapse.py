"""The warning for a run in which a few particles took all the weight."""

import warnings
from typing import Any

import jax
import numpy as np

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._warnings import WeightCollapseWarning
from smcjax.proposals._prior import Prior

# An ESS counts as a collapse only if it is under both of these, so 50 particles or fewer never warn.
_FEWEST_PARTICLES = 3.0
_SMALLEST_SHARE = 0.02
_HIGH_DIMENSION = 20


def warn_if_collapsed(method: Any, result: Any, stacklevel: int = 3) -> None:
    """Name the first step of a filter's result at which the weights collapsed. A traced result passes.

    An impossible observation, whose ESS is 0, is left to `failed_at`.
    """
    count = getattr(method, "num_particles", None)
    if count is None or result.ess is None or not is_concrete((result.ess, result.state.step)):
        return
    ess = np.asarray(result.ess)
    rows = np.flatnonzero((ess > 0) & (ess < min(_FEWEST_PARTICLES, _SMALLEST_SHARE * count)))
    if not len(rows):
        return
    step = int(result.state.step) - len(ess) + rows[0]
    others = f", and at {len(rows) - 1} later steps of {len(ess)}" if len(rows) > 1 else ""
    warnings.warn(
        f"The weights collapsed at step {step}, to an ESS of {ess[rows[0]]:.1f} among {count:,} "
        f"particles{others}. The estimates there, and the log-likelihood, cannot be trusted. "
        + _advice(method, result.mean, result.state, is_rare=len(rows) <= 0.1 * len(ess), is_first=step == 0),
        WeightCollapseWarning,
        stacklevel=stacklevel,
    )


def _advice(method: Any, means: Any, state: Any, *, is_rare: bool, is_first: bool) -> str:
    if getattr(method, "threshold", None) == 0:
        return "With threshold=0 it never resamples: use the default, sj.ParticleFilter(n, threshold=0.5)."
    suspect = ""
    if is_rare:
        suspect = (
            "The initial law may be too wide, or far from the data. "
            if is_first
            else "Check that observation: if it is an outlier, model it with sj.StudentT or set it to NaN. "
        )
    particles = getattr(state, "particles", None)
    if particles is None:
        return f"{suspect}Use more particles."
    if not _trees.is_real(particles):
        mixed = any(_trees.is_real(leaf) for leaf in jax.tree.leaves(particles))
        remedy = ", or sj.RaoBlackwellised(n) if the real part of the state is linear" if mixed else ""
        return f"{suspect}Use more particles{remedy}."
    size = _trees.size(_trees.layout_of(means, drop_axes=1))
    if size >= _HIGH_DIMENSION:
        return f"{suspect}With {size} entries in the state, use sj.SequentialMCMC or sj.EnsembleKalman."
    if isinstance(getattr(method, "proposal", None), Prior):
        return f"{suspect}Let the observation guide the particles: proposal=sj.proposals.Laplace()."
    return f"{suspect}Use more particles, a look_ahead, or sj.SequentialMCMC."
