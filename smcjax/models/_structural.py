"""Structural time series, or unobserved components."""

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import check_count, check_values, suggest
from smcjax._numerics._trees import as_float
from smcjax.distributions import (
    Binomial,
    Diffuse,
    Distribution,
    NegativeBinomial,
    Normal,
    Poisson,
    Product,
    StudentT,
)
from smcjax.filters.gaussian._blocks import never_explosive
from smcjax.model._model import Model
from smcjax.model._parameters import interval, positive
from smcjax.model._series import read_inputs
from smcjax.models import _arma, _regression, _seasons
from smcjax.models._regression import Data, Regressors

__all__ = ["Structural"]

# The trend's parameters, as shares of the variance of the data's changes, or as they are.
_TRENDS: dict[str, dict[str, float]] = {
    "constant": {},
    "level": {"level_variance": 0.2},
    "drift": {"level_variance": 0.2},
    "linear": {"level_variance": 0.2, "slope_variance": 0.002},
    "smooth": {"slope_variance": 0.01},
    "damped": {"level_variance": 0.2, "slope_variance": 0.02, "slope_damping": 0.8},
}
TREND_WORDS = {
    "constant": "a constant level",
    "level": "a level that wanders",
    "drift": "a level that wanders about a fixed slope",
    "linear": "a level and a slope that both wander",
    "smooth": "a smooth trend",
    "damped": "a level that wanders with a damped slope",
}
COMPONENT_WORDS = {
    "cycle": "a cycle",
    "autoregression": "an autoregression",
    "regression": "a regression on the inputs",
}
_FAMILIES = {
    "normal": ("observation_variance",),
    "student_t": ("observation_variance", "df"),
    "poisson": (),
    "negative_binomial": ("concentration",),
    "binomial": (),
}
_NEEDS = {
    "slope_damping": ("slope_variance",),
    "cycle_period": ("cycle_variance", "cycle_damping"),
    "cycle_variance": ("cycle_period",),
    "ar_coefficients": ("ar_variance",),
    "ar_variance": ("ar_coefficients",),
}


class Structural(Model):
    """A structural time series: trend + seasons + cycle + autoregression + regression (Harvey 1989).

    Start one with `from_data`. The state is a dict of its components: "level", "slope", "seasonal" (with
    several, "seasonal_7" and so on), "cycle", "autoregressive" and "regression", which holds the
    coefficients. The first entry of a season, the cycle or the autoregression is its present effect. The
    stationary components start from their stationary laws, and the others from `sj.Diffuse`.

    With normal observations `sj.Kalman()` is exact. The other families take the sum as a location, a log rate
    or a logit, and suit `sj.PathLaplace()` and `sj.TwistedParticleFilter(n)`. Inputs by name may hold
    "trials", for a binomial, and "exposure", which multiplies a rate. All arguments are keywords. A variance
    of None makes a trend or a season fixed in time, and leaves any other component out.

    Args:
        level_variance: Of the level's step.
        slope_variance: Of the slope's step.
        slope_damping: From 0 to 1, the share of the slope that carries over.
        has_slope: Whether there is a slope even if it has no variance.
        periods: The length of each season, in steps.
        harmonics: How many harmonics each season has; None for dummy variables.
        seasonal_variance: Of the seasons' steps: one number, or one for each.
        cycle_period: In steps, above 2.
        cycle_damping: From 0 to 1.
        cycle_variance: Of the cycle's step.
        ar_coefficients: (p,) coefficients of a stationary autoregression.
        ar_variance: Of its step.
        regressors: The number of columns of the inputs, or their names. Their coefficients are in the state.
        family: "normal", "student_t", "poisson", "negative_binomial" or "binomial".
        observation_variance: Of normal noise, or the squared scale of Student t noise.
        df: The degrees of freedom of Student t noise.
        concentration: Of a negative binomial.
        trials: Of a binomial, unless the inputs have them.
        diffuse: False gives the flat entries a normal start instead, to simulate or to use any other method.
        initial_mean: Of the level in that normal start. The others have mean 0.
        initial_variance: Of each entry in it.
        seasonal_initial_variance: Gives the seasons a normal start, in which each effect has this variance:
            one number, or one for each season. A fit estimates it, which shrinks a weak season. Counts need
            it if some part of the season is always zero.
    """

    _: dataclasses.KW_ONLY
    level_variance: Any = positive(default=None)
    slope_variance: Any = positive(default=None)
    slope_damping: Any = interval(0, 1, default=None)
    has_slope: bool = eqx.field(static=True, default=False)
    periods: tuple[float, ...] = eqx.field(static=True, converter=_seasons.as_tuple, default=())
    harmonics: tuple[int | None, ...] = eqx.field(static=True, converter=_seasons.as_tuple, default=())
    seasonal_variance: Any = positive(default=None)
    cycle_period: Any = interval(2, np.inf, default=None)
    cycle_damping: Any = interval(0, 1, default=None)
    cycle_variance: Any = positive(default=None)
    ar_coefficients: Any = _arma.stationary()
    ar_variance: Any = positive(default=None)
    regressors: Regressors = eqx.field(static=True, default=0)
    family: str = eqx.field(static=True, default="normal")
    observation_variance: Any = positive(default=None)
    df: Any = positive(default=None)
    concentration: Any = positive(default=None)
    trials: Array = eqx.field(converter=as_float, default=1.0)
    diffuse: bool = eqx.field(static=True, default=True)
    initial_mean: Array = eqx.field(converter=as_float, default=0.0)
    initial_variance: Array = eqx.field(converter=as_float, default=1.0)
    seasonal_initial_variance: Any = positive(default=None)

    def __check_init__(self) -> None:
        _require_one_of("family", self.family, _FAMILIES)
        for name in ("seasonal_variance", "seasonal_initial_variance"):
            value = getattr(self, name)
            if jnp.shape(0 if value is None else value) not in ((), (len(self._each_season),)):
                raise ValueError(f"Structural.{name} must be one number, or one for each season.")
        needs = {name: others for name, others in _NEEDS.items() if getattr(self, name) is not None}
        if self.family != "normal":
            needs[f"family={self.family!r}"] = _FAMILIES[self.family]
        for name, others in needs.items():
            for other in others:
                if getattr(self, other) is None:
                    raise ValueError(
                        f"A Structural model with {name} needs {other} too. Pass it, or use from_data."
                    )

    @classmethod
    def from_data(
        cls,
        observations: Any,
        trend: str = "level",
        seasonal: float | Sequence[float] | None = None,
        inputs: Any = None,
        *,
        harmonics: int | Sequence[int | None] | None = None,
        cycle: float | None = None,
        autoregressive: int = 0,
        family: str = "normal",
        **settings: Any,
    ) -> "Structural":
        """A model with these components, and starting values in the units of the data. It works under `vmap`.

        Args:
            observations: One series of shape (T,), with NaN where missing.
            trend: "constant"; "level", a random walk; "drift", with a fixed slope; "linear", whose slope is a
                random walk too; "smooth", in which only the slope has noise; or "damped".
            seasonal: The length of a season in steps, or several such lengths.
            inputs: (T, k) regressors, or a frame or dict of them. Pass the same to each verb.
            harmonics: For trigonometric seasons, how many harmonics: one number, or one for each season.
            cycle: A guess at the period of a stochastic cycle, in steps.
            autoregressive: The order of an autoregressive component.
            family: The law of the observations, as in the class.
            **settings: Any arguments of the class, in place of what is chosen here.
        """
        _require_one_of("trend", trend, _TRENDS)
        _require_one_of("family", family, _FAMILIES)
        data, periods = Data.read(cls.__name__, observations, inputs), _seasons.as_tuple(seasonal)
        for season in _seasons.seasons(periods, _seasons.as_tuple(harmonics)):
            _seasons.require_repeats(season.period, len(data.y))
        signal = _on_link_scale(data, family, settings.get("trials", 1.0))
        xp, centre = data.xp, data.xp.nanmean(signal)
        spread = unit = _regression.mean_square(xp, signal - centre, 1.0)
        for lag in (1, *map(round, periods)):
            changes = [rows[lag:] - rows[:-lag] for rows in (signal, data.design)]
            design = xp.column_stack([xp.ones(len(changes[0])), changes[1]])
            unit = xp.minimum(
                unit, _regression.mean_square(xp, _regression.least_squares(xp, changes[0], design)[1], unit)
            )

        chosen: dict[str, Any] = {
            name: value * unit if name.endswith("variance") else value
            for name, value in _TRENDS[trend].items()
        }
        noise = {"observation_variance": 0.3 * unit, "df": 8.0, "concentration": 4 / unit}
        chosen |= {name: noise[name] for name in _FAMILIES[family]}
        if periods:
            chosen["seasonal_variance"] = 0.01 * unit * xp.ones(len(periods) if len(periods) > 1 else ())
        if cycle is not None:
            chosen |= {"cycle_period": cycle, "cycle_damping": 0.9, "cycle_variance": 0.2 * unit}
        if check_count("autoregressive", autoregressive, minimum=0):
            chosen |= {"ar_coefficients": 0.5 * np.eye(autoregressive)[0], "ar_variance": 0.2 * unit}
        chosen |= {
            "periods": periods,
            "harmonics": harmonics,
            "regressors": data.regressors,
            "family": family,
        }
        chosen |= {"has_slope": trend == "drift", "initial_mean": centre, "initial_variance": 10 * spread}
        return cls(**chosen | settings)

    @property
    def _each_season(self) -> list[_seasons.Season]:
        return _seasons.seasons(self.periods, self.harmonics)

    def initial(self) -> Product:
        def flat(shape: tuple[int, ...], mean: Array | float = 0.0) -> Distribution:
            return (
                Diffuse(shape)
                if self.diffuse
                else Normal(jnp.full(shape, mean), jnp.sqrt(self.initial_variance))
            )

        parts = {"level": flat((), self.initial_mean)} | {
            one.name: flat((one.size,)) for one in self._each_season
        }
        if self.seasonal_initial_variance is not None:
            scales = jnp.broadcast_to(jnp.sqrt(self.seasonal_initial_variance), len(self.periods))
            parts |= {one.name: one.initial(scales[at]) for at, one in enumerate(self._each_season)}
        if self.slope_damping is not None:
            parts["slope"] = Normal(0.0, jnp.sqrt(self.slope_variance / (1 - self.slope_damping**2)))
        elif self.has_slope or self.slope_variance is not None:
            parts["slope"] = flat(())
        if self.cycle_period is not None:
            parts["cycle"] = Normal(jnp.zeros(2), jnp.sqrt(self.cycle_variance / (1 - self.cycle_damping**2)))
        if self.ar_coefficients is not None:
            parts["autoregressive"] = _arma.stationary_law(
                self.ar_coefficients, jnp.zeros(0), self.ar_variance
            )
        if self.regressors:
            parts["regression"] = flat((_regression.count(self.regressors),))
        return Product(parts)

    @never_explosive
    def transition(self, x: dict[str, Array], u: PyTree) -> Product:
        parts: dict[str, Distribution] = {
            "level": Normal(x["level"] + x.get("slope", 0.0), _scale(self.level_variance))
        }
        scales = jnp.broadcast_to(_scale(self.seasonal_variance), len(self.periods))
        for at, season in enumerate(self._each_season):
            parts[season.name] = season.transition(x[season.name], scales[at])
        if "slope" in x:
            kept = 1.0 if self.slope_damping is None else self.slope_damping
            parts["slope"] = Normal(kept * x["slope"], _scale(self.slope_variance))
        if "cycle" in x:
            angle, (now, quarter) = 2 * np.pi / self.cycle_period, x["cycle"]
            turned = jnp.cos(angle) * x["cycle"] + jnp.sin(angle) * jnp.stack([quarter, -now])
            parts["cycle"] = Normal(self.cycle_damping * turned, _scale(self.cycle_variance))
        if "autoregressive" in x:
            parts["autoregressive"] = _arma.transition(
                self.ar_coefficients, jnp.zeros(0), self.ar_variance, x["autoregressive"]
            )
        if "regression" in x:
            parts["regression"] = Normal(x["regression"], 0.0)
        return Product(parts)

    def observation(self, x: dict[str, Array], u: PyTree) -> Distribution:
        signal = functools.reduce(operator.add, self._effects(x, u).values())
        named = u if isinstance(u, Mapping) else {}
        if self.family == "normal":
            return Normal(signal, _scale(self.observation_variance))
        if self.family == "student_t":
            return StudentT(self.df, signal, _scale(self.observation_variance))
        if self.family == "binomial":
            return Binomial(named.get("trials", self.trials), logits=signal)
        rate = named.get("exposure", 1.0) * jnp.exp(signal)
        return Poisson(rate) if self.family == "poisson" else NegativeBinomial(rate, self.concentration)

    def components(self, states: dict[str, Array], inputs: Any = None) -> dict[str, Array]:
        """What each component adds to the observation's location, log rate or logit, by name.

        Args:
            states: (T, ...) states, such as a result's `mean` or `paths`, or those of a forecast.
            inputs: The (T, ...) inputs of those steps, if there are regressors.

        Returns:
            Arrays with the shape of `states["level"]`.
        """
        effects = self._effects
        for _ in range(jnp.ndim(states["level"]) - 1):
            effects = jax.vmap(effects, (0, None))
        rows = read_inputs(self, inputs, len(states["level"]))
        if self.regressors and rows is None:
            raise TypeError("This Structural model has regressors. Pass inputs=, with a row for each step.")
        return jax.vmap(effects)(states, rows)

    def _effects(self, x: dict[str, Array], u: PyTree) -> dict[str, Array]:
        effects = {name: own.ravel()[0] for name, own in x.items() if name not in ("slope", "regression")}
        if self.regressors:
            effects["regression"] = jnp.sum(
                x["regression"] * _regression.row("Structural", self.regressors, u)
            )
        return effects


def describe(trend: str, periods: Sequence[float], others: Sequence[str], family: str) -> str:
    """A model in words. `trend` is as in `from_data`, and `others` are keys of `COMPONENT_WORDS`."""
    seasons = [f"a season of {period:g} rows" for period in periods]
    parts = [TREND_WORDS[trend], *seasons, *(COMPONENT_WORDS[name] for name in others)]
    return f"{', '.join(parts)}, and {family.replace('_', ' ')} noise"


def _scale(variance: Array | None) -> Array:
    return jnp.zeros(()) if variance is None else jnp.sqrt(variance)


def _require_one_of(name: str, value: str, choices: Mapping[str, Any]) -> None:
    if value not in choices:
        raise ValueError(f"There is no {name} {value!r}. {suggest(str(value), choices)}")


def _on_link_scale(data: Data, family: str, trials: Any) -> Any:
    if family in ("normal", "student_t"):
        return data.y
    check_values(
        f"Each {family} observation", data.y, lambda y: np.isnan(y) | ((y >= 0) & (y % 1 == 0)), "a count"
    )
    if family != "binomial":
        return data.xp.log((data.y + 0.5) / data.named.get("exposure", 1.0))
    failures = data.named.get("trials", trials) - data.y
    check_values(
        "The trials less the successes",
        failures,
        lambda n: ~(n < 0),
        'at least 0: pass trials=, or inputs with "trials"',
    )
    return data.xp.log((data.y + 0.5) / (failures + 0.5))
