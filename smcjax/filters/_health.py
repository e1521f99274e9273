"""One account of whether a filter's run can be trusted."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._host import xp

# A step's diagnostics under these names go to its health, and no further.
ANCESTOR_ESS, WEIGHT_ESS, INNOVATION = "_ancestor_ess", "_weight_ess", "_innovation"
SEARCH_FAILED, LAPLACE_ERROR, WEIGHT_VARIANCE = "_search_failed", "_laplace_error", "_weight_variance"
MAGNITUDES, UNDETERMINED = "_magnitudes", "_undetermined"
OTHER_MODES = "_other_modes"
OBSERVED = "_observed"  # stands in for an observation whose innovations are tangent vectors
_SIGNS = (
    OBSERVED,
    OTHER_MODES,
    MAGNITUDES,
    ANCESTOR_ESS,
    WEIGHT_ESS,
    INNOVATION,
    SEARCH_FAILED,
    LAPLACE_ERROR,
    WEIGHT_VARIANCE,
    UNDETERMINED,
)
_FEWEST_PARTICLES = 3.0
MINOR_MODE = 0.05  # a mode of less posterior probability raises no flag


class Health(eqx.Module):
    """Signs that a run cannot be trusted. The warnings come from it, and it can be read under `jit`.

    `ok` is False if any of `collapsed`, `ancestors_collapsed`, `contradicts_initial_law`,
    `contradicts_predictions`, `lost_digits`, `is_undetermined`, `search_failed`, `has_other_modes` and
    `is_noisy` holds. A healthy run can still be imprecise. A sign that the method does not have is None, and
    raises no flag.

    Attributes:
        steps: (T,) step numbers in the whole run.
        weight_ess: (T,) least ESS of the weights within each step, before any resampling or move hides it.
        ancestor_ess: (T,) ESS of the ancestors that a step descends from, or that a smoother's paths pass.
        innovation: (T,) normalised innovations squared (NIS), of a Kalman or ensemble filter. They are
            chi-square with `num_observed` degrees of freedom if the model is right.
        num_observed: (T,) counts of the entries that are not missing.
        rounding: (T,) rounding errors of the innovations, in their standard deviations.
        search_failures: (T,) ones if a whole-path method did not find the mode, and else zeros.
        laplace_errors: (T,) terms of `laplace_error`.
        weight_variances: (T,) terms of a rough variance of a twisted filter's log-likelihood.
        num_particles: How many the ESS is out of.
        undetermined: (T,) flags of the steps after which a part of an `sj.Diffuse` start is still flat.
        other_modes: (T,) rough posterior probabilities of a mode that a whole-path method leaves out, where
            that differs from its own. None if the posterior is proved log-concave.
    """

    steps: Array
    weight_ess: Array | None = None
    ancestor_ess: Array | None = None
    innovation: Array | None = None
    num_observed: Array | None = None
    rounding: Array | None = None
    search_failures: Array | None = None
    laplace_errors: Array | None = None
    weight_variances: Array | None = None
    num_particles: int = eqx.field(static=True, default=0)
    undetermined: Array | None = None
    other_modes: Array | None = None

    @property
    def ok(self) -> Any:
        """Whether no flag is raised."""
        collapse = self.collapsed | self.ancestors_collapsed | self.is_noisy | self.search_failed
        misfit = self.contradicts_initial_law | self.contradicts_predictions
        return ~(collapse | misfit | self.lost_digits | self.is_undetermined | self.has_other_modes)

    @property
    def collapsed(self) -> Any:
        """Whether the ESS fell under both 3 and 2% of the particles, or mostly stayed under 3 and 20%."""
        return self._collapses(self.weight_ess).any(axis=-1)

    @property
    def ancestors_collapsed(self) -> Any:
        """The same for `ancestor_ess`. The means may still be good, but the log-likelihood is too low."""
        return self._collapses(self.ancestor_ess).any(axis=-1)

    @property
    def contradicts_initial_law(self) -> Any:
        """Whether the first observation is far out under the initial law."""
        squares, counts = self._arrays(self.innovation, self.num_observed)
        # A fit widens the noise until the misfit is no more than that of all the other steps.
        dominates = (squares > 12 * counts) & (squares > 0.25 * squares.sum(axis=-1, keepdims=True))
        return (self._is_first_seen & (_is_beyond(squares, counts, 4.3) | dominates)).any(axis=-1)

    @property
    def contradicts_predictions(self) -> Any:
        """Whether a later observation is over 7 deviations out, or the innovations are far too large."""
        return self._outliers.any(axis=-1) | self._is_overconfident

    @property
    def lost_digits(self) -> Any:
        """Whether rounding may have moved the log-likelihood by about 0.1 or more."""
        (rounding,) = self._arrays(self.rounding)
        return (rounding**2).sum(axis=-1) > 0.1

    @property
    def is_undetermined(self) -> Any:
        """Whether the run ended with a part of a diffuse start that the data have not determined."""
        return self._arrays(self.undetermined)[0][..., -1] > 0

    @property
    def search_failed(self) -> Any:
        """Whether a whole-path method did not find the mode of the path."""
        return self._arrays(self.search_failures)[0].any(axis=-1)

    @property
    def has_other_modes(self) -> Any:
        """Whether a whole-path method leaves out a mode that has over 5% of the posterior."""
        return (self._arrays(self.other_modes)[0] > MINOR_MODE).any(axis=-1)

    @property
    def is_noisy(self) -> Any:
        """Whether a twisted filter's weights suggest a variance above 2 for its log-likelihood."""
        return self._arrays(self.weight_variances)[0].sum(axis=-1) > 2

    @property
    def laplace_error(self) -> Any:
        """The Laplace log-likelihood less the twisted filter's; None for any other method."""
        return None if self.laplace_errors is None else self.laplace_errors.sum(axis=-1)

    @property
    def _is_first_seen(self) -> Any:
        steps, counts = self._arrays(self.steps, self.num_observed)
        return (counts > 0) & ((steps == 0) | ((steps[..., :1] == 0) & (counts.cumsum(axis=-1) == counts)))

    @property
    def _outliers(self) -> Any:
        squares, counts = self._arrays(self.innovation, self.num_observed)
        return ~self._is_first_seen & _is_beyond(squares, counts, 6.0)

    @property
    def _is_overconfident(self) -> Any:
        squares, counts = (
            one * ~self._is_first_seen for one in self._arrays(self.innovation, self.num_observed)
        )
        # A filter may lose the state late in a run.
        spans = (np.s_[..., :], np.s_[..., 3 * squares.shape[-1] // 4 :])
        whole, late = (
            _is_beyond(squares[span].sum(axis=-1), counts[span].sum(axis=-1), 5.0) for span in spans
        )
        return whole | late

    def _collapses(self, ess: Array | None) -> Any:
        """The steps that collapsed. An impossible observation, whose ESS is 0, is left to `failed_at`."""
        (ess,) = self._arrays(ess)
        is_low, is_very_low = (
            (ess > 0) & (ess < min(_FEWEST_PARTICLES, share * self.num_particles)) for share in (0.2, 0.02)
        )
        return is_very_low | (is_low & (is_low.sum(axis=-1, keepdims=True) > max(is_low.shape[-1] / 2, 4)))

    def _arrays(self, *signs: Array | None) -> list[Any]:
        """Zeros for a missing sign. On the host, reading a flag compiles nothing."""
        arrays: Any = np if is_concrete(self) else jnp
        return [arrays.zeros(self.steps.shape) if sign is None else arrays.asarray(sign) for sign in signs]


def _is_beyond(squares: Any, counts: Any, deviations: float) -> Any:
    """Whether a chi-square is thrice its mean and this far out, by Wilson and Hilferty's (1931) cube root."""
    variance = 2 / (9 * (counts + (counts == 0)))
    return (squares > 3 * counts) & (squares > counts * (1 - variance + deviations * variance**0.5) ** 3)


def take_health(
    diagnostics: dict[str, Array], ess: Array | None, observations: PyTree, steps: Array, num_particles: int
) -> tuple[Health, dict[str, Array]]:
    """A run's health, and its diagnostics without the signs that went into it."""
    innovation, num_observed, rounding = (
        _of_innovations(diagnostics, observations) if INNOVATION in diagnostics else (None,) * 3
    )
    health = Health(
        steps=steps.astype(jnp.int32),
        weight_ess=diagnostics.get(WEIGHT_ESS, diagnostics.get("start_ess", ess)),
        ancestor_ess=diagnostics.get(ANCESTOR_ESS),
        innovation=innovation,
        num_observed=num_observed,
        rounding=rounding,
        search_failures=diagnostics.get(SEARCH_FAILED),
        laplace_errors=diagnostics.get(LAPLACE_ERROR),
        weight_variances=diagnostics.get(WEIGHT_VARIANCE),
        num_particles=num_particles,
        undetermined=diagnostics.get(UNDETERMINED),
        other_modes=diagnostics.get(OTHER_MODES),
    )
    return health, without_signs(diagnostics)


def innovation_signs(standard: Array, deviation: Array) -> dict[str, Array]:
    """A step's diagnostics, from its (m,) innovations."""
    return {INNOVATION: lax.stop_gradient(jnp.stack([standard, deviation]))}


def _of_innovations(diagnostics: dict[str, Array], observations: PyTree) -> tuple[Array, Array, Array]:
    observations = diagnostics.get(OBSERVED, observations)
    y = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(observations)], axis=1)
    y, (standard, deviation) = xp.as_float(y), diagnostics[INNOVATION].swapaxes(0, 1)
    centre, spread = diagnostics[MAGNITUDES].swapaxes(0, 1) if MAGNITUDES in diagnostics else (0.0, 0.0)
    is_seen = ~xp.isnan(y)
    # A factor holds a thin direction only to the rounding of its wide ones, which tells once those narrow.
    narrowest = xp.where(is_seen, deviation, xp.inf).min(axis=0, keepdims=True)
    errors = (xp.abs(y) + centre) / deviation + spread / narrowest
    rounding = xp.eps * xp.linalg.norm(xp.where(is_seen, errors, 0.0), axis=1)
    return xp.sum(standard**2, axis=1), is_seen.sum(axis=1, dtype=y.dtype), lax.stop_gradient(rounding)


def without_signs(diagnostics: dict[str, Array]) -> dict[str, Array]:
    return {name: value for name, value in diagnostics.items() if name not in _SIGNS}
