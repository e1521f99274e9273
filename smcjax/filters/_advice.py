"""The warnings that a run's health gives, each with its remedy."""

from typing import Any

import jax
import numpy as np

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._warnings import ModelWarning, PrecisionWarning, WeightCollapseWarning, warn
from smcjax.filters._health import Health
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._parameters import Covariance, declared, is_singular
from smcjax.proposals._prior import is_prior

HIGH_DIMENSION = 20
_DOMINANT_MODE = 0.9  # of the posterior probability


def warn_of(health: Health | None, model: Model, method: Any, *, of_misfit: bool = True) -> None:
    """Warn of each flag, with the first step that raised it. A traced run passes."""
    if health is None or not is_concrete(health):
        return
    health = jax.tree.map(np.asarray, health)
    if health.has_other_modes:
        warn(describe_other_modes(health, model, method), ModelWarning)
    if health.laplace_errors is not None and (health.collapsed or health.is_noisy or health.search_failed):
        fault = (
            "found no mode of the path to steer by"
            if health.search_failed
            else "is steered by a poor approximation"
        )
        warn(
            f"The twisted filter {fault}. Its log-likelihood may be far too low, with a variance of 2 or "
            "more. Use more particles and resample_every=1, or "
            "sj.ParticleFilter if the path has several modes.",
            WeightCollapseWarning,
        )
    elif health.collapsed:
        where, options = _describe_collapse(health, health.weight_ess)
        warn(
            f"The weights collapsed {where}. The estimates there, and the log-likelihood, cannot be trusted. "
            + _advice(method, _layout.state_layout_of(_layout.Form.of(model)), **options),
            WeightCollapseWarning,
        )
    elif health.ancestors_collapsed:
        warn(
            f"The ancestors collapsed {_describe_collapse(health, health.ancestor_ess)[0]}. A filter's means "
            "may still be good, but its log-likelihood is too low, and a smoother's paths have merged. Use "
            "many more particles, a shorter lag= to smooth, or sj.Kalman() if the model is linear and "
            "Gaussian.",
            WeightCollapseWarning,
        )
    if health.innovation is None:
        return
    if health.is_undetermined:
        warn(
            f"{describe_undetermined(model)} Until then, the variances that it reaches are infinite.",
            ModelWarning,
        )
        return
    if health.contradicts_initial_law:
        row = np.argmax(health._is_first_seen)
        warn(
            f"The data contradict the initial law: the first observation lies {_distance(health, row):.3g} "
            f"standard deviations from what {type(model).__name__}.initial predicts. That distorts the early "
            "estimates, and any fitted variances. Centre the initial law near the data, widen it to suit "
            "their units, or make it sj.Diffuse (diffuse=True in LocalLevel).",
            ModelWarning,
        )
    # A wrong initial law spoils the next few predictions too.
    if (
        of_misfit
        and health.contradicts_predictions
        and (method.is_random or not health.contradicts_initial_law)
    ):
        warn(_describe_misfit(health, method), ModelWarning)
    if health.lost_digits:
        rounding = np.asarray(health.rounding)
        warn(
            f"Digits were lost to {rounding.dtype}, most of all at step {health.steps[rounding.argmax()]}, "
            "so the estimates and the log-likelihood cannot be trusted. Centre and rescale the data and the "
            "covariates, "
            'make a very wide initial law sj.Diffuse, or call jax.config.update("jax_enable_x64", True) '
            "first.",
            PrecisionWarning,
        )


def describe_other_modes(health: Any, model: Model, method: Any) -> str:
    row = np.argmax(health.other_modes)
    remedy = "use sj.ParticleFilter with many particles, and a proper law in place of any sj.Diffuse"
    if health.other_modes[row] > _DOMINANT_MODE and not method.best_mode:
        remedy = f"pass best_mode=True; if it still warns, {remedy}"
    return (
        f"The posterior of the path of {type(model).__name__} has several modes, and "
        f"sj.{type(method).__name__} sees one. Another, which differs at step {health.steps[row]}, has "
        f"about {health.other_modes[row]:.0%} of their probability. So the log-likelihood is too low, and "
        f"the states are too certain or in the wrong place. To count that mode, {remedy}."
    )


def describe_undetermined(model: Model) -> str:
    return (
        f"The data do not determine all of the flat part of {type(model).__name__}.initial, so there is no "
        "likelihood: its integral over that part does not exist. Look for too few observations, a season "
        "that is never seen or whose counts are all 0, a regressor that is constant, repeats others or marks "
        "only zeros, or an entry that nothing observes. Drop it, give it a proper law (diffuse=False in a "
        "ready-made model) or add data; if regressors are nearly collinear, centre them or use float64."
    )


def require_determined(health: Health | None, model: Model) -> None:
    """Raise if a concrete run ended with a part of a diffuse start still flat."""
    if health is not None and is_concrete(health) and health.is_undetermined:
        raise ValueError(describe_undetermined(model))


def _distance(health: Any, rows: Any) -> float:
    return np.sqrt(np.sum(health.innovation[rows]) / np.sum(health.num_observed[rows]))


def _describe_misfit(health: Any, method: Any) -> str:
    outliers = np.flatnonzero(health._outliers)
    if len(outliers) and np.median(health.innovation) < 2 * np.median(health.num_observed) + 1:
        return (
            "The data contradict the filter's predictions: the observation at step "
            f"{health.steps[outliers[0]]} lies {_distance(health, outliers[0]):.3g} standard deviations out. "
            "If it is an outlier, set it to NaN, or model it with sj.StudentT and particles."
        )
    remedy = (
        "The ensemble may have lost the state: use more members, more inflation or localisation."
        if method.is_random
        else "Fit the noise scales; or, if a nonlinear filter has lost the state, use particles."
    )
    return (
        f"The data contradict the filter's predictions: they lie {_distance(health, np.s_[1:]):.3g} standard "
        f"deviations out on average, so the variances are too small. {remedy}"
    )


def _describe_collapse(health: Health, ess: Any) -> tuple[str, dict[str, bool]]:
    rows = np.flatnonzero(health._collapses(ess))
    step = health.steps[rows[0]]
    others = f", and at {len(rows) - 1} later steps of {len(ess)}" if len(rows) > 1 else ""
    where = (
        f"at step {step}, to an ESS of {ess[rows[0]]:.1f} among {health.num_particles:,} particles{others}"
    )
    return where, {"is_rare": len(rows) <= 0.1 * len(ess), "is_first": bool(step == 0)}


def _advice(method: Any, layout: Any, *, is_rare: bool, is_first: bool) -> str:
    if getattr(method, "threshold", None) == 0:
        return "With threshold=0 it never resamples: use the default, sj.ParticleFilter(n, threshold=0.5)."
    suspect = ""
    if is_rare:
        suspect = (
            "The initial law may be too wide, or far from the data. "
            if is_first
            else "Check that observation: if it is an outlier, model it with sj.StudentT or set it to NaN. "
        )
    if not hasattr(method, "proposal"):
        return f"{suspect}Use more particles."
    if not _trees.is_real(layout):
        mixed = any(_trees.is_real(leaf) for leaf in jax.tree.leaves(layout))
        remedy = ", or sj.RaoBlackwellised(n) if the real part of the state is linear" if mixed else ""
        return f"{suspect}Use more particles{remedy}."
    size = _trees.size(layout)
    if size >= HIGH_DIMENSION:
        return f"{suspect}With {size} entries in the state, use sj.SequentialMCMC or sj.EnsembleKalman."
    if is_prior(method.proposal):
        return f"{suspect}Let the observation guide the particles: proposal=sj.proposals.Laplace()."
    return f"{suspect}Use more particles, a look_ahead, or sj.SequentialMCMC."


def warn_if_rank_changes(model: Model) -> None:
    """Warn if a declared covariance is singular and is being differentiated, where that can be seen."""
    for name, constraint in declared(model):
        value = getattr(model, name)
        if not isinstance(constraint, Covariance) or not isinstance(value, jax.core.Tracer):
            continue
        known = value.to_concrete_value()
        if known is not None and is_singular(np.asarray(known)):
            warn(
                f"{type(model).__name__}.{name} is singular, and this derivative misses any change of its "
                "rank. Add a little to its diagonal, or differentiate sj.filter or sj.log_likelihood with "
                "sj.Kalman().",
                ModelWarning,
            )
