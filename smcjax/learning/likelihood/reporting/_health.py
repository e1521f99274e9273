"""One account of whether a fit can be trusted: boundaries, flat directions, and what is left to gain."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._host import bookkeeping, xp
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.reporting._observed_information import assess
from smcjax.learning.likelihood.search._replicates import Evaluation, evaluate_beside_scores
from smcjax.learning.likelihood.search._reverse_scores import sketch_scores
from smcjax.learning.likelihood.search._scores import MAX_FORWARD, Scores, average_scores, collinearity_limit

# In unconstrained coordinates: near on each side, then far on each side. The start is tried too.
_JUMPS = np.array([-1.0, 1.0, -3.0, 3.0, -20.0, 20.0])
_RUNS_PER_JUMP = 6


class FitHealth(eqx.Module):
    """Signs that a fit's numbers do not mean what they seem to. The warnings come from it.

    The arrays can be read under `jit`. No flat direction is looked for where a fit can have no standard
    errors.

    Attributes:
        is_at_boundary: (p,) flags for the free numbers whose likelihood is as high at an end of their range.
        is_undetermined: (p,) flags for those that the likelihood does not pin down, alone or together.
        has_no_data: Whether every observation is missing.
        remaining_gain: The rise of the log-likelihood that is still in sight.
        is_filter_unhealthy: Whether the filter's run at the fitted model raised a flag of its `sj.Health`.
        names: Of the p free numbers.
        laplace_error: For a twisted filter's fit, the Laplace log-likelihood less the exact one; else None.
    """

    is_at_boundary: Array
    is_undetermined: Array
    has_no_data: Array
    remaining_gain: Array
    is_filter_unhealthy: Array
    names: tuple[str, ...] = eqx.field(static=True)
    laplace_error: Array | None = None

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The names of the parameters at a boundary."""
        return self._named(self.is_at_boundary)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The names of the parameters that the data do not determine."""
        return self._named(self.is_undetermined)

    @property
    def ok(self) -> Array:
        """Whether no flag is raised."""
        is_odd = self.is_at_boundary.any(axis=-1) | self.is_undetermined.any(axis=-1)
        return ~(is_odd | self.has_no_data | self.is_filter_unhealthy)

    def _named(self, flags: Array) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for name, flag in zip(self.names, np.asarray(flags), strict=True) if flag)
        )

    def _cautions(self) -> list[str]:
        if self.has_no_data:
            return []
        cautions = []
        if self.at_boundary:
            cautions.append(
                f"The maximum is at the boundary of the range of {_listed(self.at_boundary)}, or cannot be "
                "told from it. A standard error means nothing there, so it is NaN, and the others take that "
                "value as known. For an interval, use sj.profile_likelihood."
            )
        if self.undetermined:
            cautions.append(
                f"The data do not determine {_listed(self.undetermined)}: the likelihood is flat in some "
                "direction, so the values are arbitrary and their standard errors are NaN. Put one of them "
                "in frozen=, or add data."
            )
        return cautions


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


class Findings(NamedTuple):
    """What the neighbourhood of a point says of it."""

    is_at_boundary: Array
    is_undetermined: Array
    gain: Array
    covariance: Array | None  # (p, p), of the coordinates that are neither

    @classmethod
    def nothing(cls, size: int) -> "Findings":
        arrays: Any = (np.zeros(size, bool), np.zeros(size, bool), np.zeros((), jnp.result_type(float)), None)
        return cls(*arrays)


def examine(
    problem: Problem,
    start: Array,
    point: Array,
    key: Array,
    *,
    has_scores: bool,
    wants_errors: bool,
) -> tuple[Findings, Evaluation]:
    """Jump along each coordinate whose slope says little, then look for flat directions among the others."""
    centre_key, jump_key, curvature_key, value_key = problem.split(key, 4)
    is_random, is_constrained = problem.method.is_random, problem.space.is_constrained
    centre = None
    if has_scores and len(point) > MAX_FORWARD:
        centre = sketch_scores(problem, point, centre_key)
    elif has_scores:
        centre = average_scores(
            problem.objective(), point, centre_key, 8 if is_random else 1, problem.num_rows
        )
    if centre is None or is_random or problem.method.has_filter:
        at_point = evaluate_beside_scores(problem, point, value_key)
    else:  # its only fault, a failed search, shows as NaN
        at_point = Evaluation(centre.value, centre.value_scatter, None)
    is_suspect = _suspects(centre, is_constrained, is_random)
    findings = Findings.nothing(len(point))
    if not is_concrete(is_suspect) or np.asarray(is_suspect).any():
        findings = _jump(problem, start, point, at_point, is_suspect, jump_key)
    if centre is None:
        return findings, at_point
    findings, is_held = _add_collinear(findings, centre, problem.space.covariance_labels, point)
    if not wants_errors:
        return findings, at_point
    return _add_curvature(findings, assess(problem, point, centre, is_held, curvature_key)), at_point


@bookkeeping
def _suspects(centre: Scores | None, is_constrained: Any, is_random: bool) -> Array:
    """A particle filter's scores are noisy even where the likelihood is flat."""
    if centre is None:
        return xp.asarray(is_constrained)
    information = xp.sum(centre.by_term**2, axis=0)
    return (centre.by_term == 0).all(axis=0) | (is_constrained & (is_random | (information < 1)))


def _jump(
    problem: Problem, start: Array, point: Array, at_point: Evaluation, is_suspect: Array, key: Array
) -> Findings:
    is_constrained, is_random = problem.space.is_constrained, problem.method.is_random
    trials, order, count = _trials(start, point, is_suspect, is_constrained, is_random)

    def step(done: tuple[Array, Array]) -> tuple[Array, Array]:
        found = evaluate_beside_scores(problem, _trial(point, trials, order, done[0]), key, _RUNS_PER_JUMP)
        return _record(done, order, found.value, found.error)

    blank: Any = np.zeros((), np.int32), np.full((2, *trials.shape), np.nan, trials.dtype)
    _, (values, errors) = _loop.repeat(step, blank, until=lambda done: done[0] >= count)
    return _findings_from_jumps(
        values, errors, at_point.value, at_point.error, is_suspect, is_constrained, is_random
    )


@bookkeeping
def _trials(
    start: Array, point: Array, is_suspect: Array, is_constrained: Any, is_random: bool
) -> tuple[Array, Array, Array]:
    """The (p, K) values to try, their flat positions with the wanted ones first, and how many are wanted."""
    units = xp.where(is_constrained, 1.0, xp.maximum(xp.abs(point), 1.0) / 3)
    trials = xp.column_stack([point[:, None] + units[:, None] * xp.as_float(_JUMPS)[None], start])
    is_worthwhile = np.append(np.abs(_JUMPS) == 3, True) | (not is_random)
    is_wanted = (is_suspect[:, None] & is_worthwhile[None]).ravel()
    return trials, xp.argsort(~is_wanted, stable=True), is_wanted.sum()


@bookkeeping
def _trial(point: Array, trials: Array, order: Array, index: Array) -> Array:
    return xp.with_entry(point, order[index] // trials.shape[1], trials.ravel()[order[index]])


@bookkeeping
def _record(done: tuple[Array, Array], order: Array, value: Array, error: Array) -> tuple[Array, Array]:
    index, table = done
    return index + 1, xp.with_entry(
        table, np.s_[:, *xp.divmod(order[index], table.shape[2])], xp.stack([value, error])
    )


@bookkeeping
def _findings_from_jumps(
    values: Array,
    errors: Array,
    value: Array,
    error: Array,
    is_suspect: Array,
    is_constrained: Any,
    is_random: bool,
) -> Findings:
    """A jump that was not tried, or that the model cannot compute, says nothing."""
    # A collapsed filter is far too low, and very noisy. Its noise must not pass it as level.
    noise = xp.minimum(2 * xp.hypot(errors, error), 0.5)
    rises, slack = values - value, 0.02 + noise + 16 * xp.eps * xp.abs(value)
    is_level, falls = (rises >= -slack) & (rises < 1 + slack), rises < -slack
    has_effect = (xp.abs(rises) > slack).any(axis=1)
    reaches_end = (is_level[:, 2:4] & ~falls[:, 4:6]).any(axis=1)
    gains = xp.where(xp.isnan(rises), 0.0, rises - 2 * xp.nan_to_num(xp.hypot(errors, error), nan=0) - slack)
    is_at_boundary = is_suspect & is_constrained & has_effect & reaches_end
    return Findings(
        is_at_boundary, is_suspect & ~has_effect, xp.maximum(xp.nan_to_num(gains, nan=0).max(), 0), None
    )


@bookkeeping
def _add_collinear(
    findings: Findings, centre: Scores, covariance_labels: Any, point: Array
) -> tuple[Findings, Array]:
    """The findings with the collinear scores, and coordinates to hold so that the others are determined."""
    is_held, size = findings.is_at_boundary | findings.is_undetermined, len(point)
    largest = xp.abs(centre.by_term).max(axis=0)
    scores = xp.where(is_held[None] | (largest[None] == 0), 0.0, centre.by_term / largest[None])
    scores = xp.concatenate([scores, xp.diag(xp.as_float(is_held | (largest == 0)))])
    upper = xp.upper_factor(xp.nan_to_num(scores / xp.linalg.norm(scores, axis=0)[None]))
    is_long = (centre.by_term != 0).any(axis=1).sum() > size
    _, strengths, directions = xp.decompose("svd", upper)
    is_null = is_long & (strengths < collinearity_limit())
    is_involved = (is_null[:, None] & (xp.abs(directions) > 0.01)).any(axis=0)
    # The coordinates that most nearly repeat the earlier ones.
    is_repeat = xp.argsort(xp.argsort(xp.abs(xp.diagonal(upper)))) < is_null.sum()
    # A covariance nears singularity along a diagonal of its coordinates, on which a ratio grows.
    is_large_ratio = (covariance_labels < 0) & (xp.abs(point) > 30)
    is_same = (xp.abs(covariance_labels[:, None]) == xp.abs(covariance_labels[None])) & (
        covariance_labels != 0
    )[:, None]
    is_singular = (is_same & is_large_ratio[None]).any(axis=1)
    is_flat = findings.is_undetermined | is_involved
    findings = findings._replace(
        is_at_boundary=findings.is_at_boundary | is_singular, is_undetermined=is_flat & ~is_singular
    )
    return findings, is_held | is_repeat | is_singular


@bookkeeping
def _add_curvature(findings: Findings, curvature: Any) -> Findings:
    is_undetermined = findings.is_undetermined | curvature.is_flat
    return Findings(
        findings.is_at_boundary,
        is_undetermined,
        xp.fmax(findings.gain, curvature.gain),
        curvature.covariance,
    )
