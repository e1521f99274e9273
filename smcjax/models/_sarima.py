"""Seasonal ARIMA."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul
from smcjax._numerics._trees import as_float
from smcjax.distributions import Diffuse, Distribution, Normal, Product
from smcjax.model._model import Model
from smcjax.model._parameters import positive, real
from smcjax.models import _arma, _regression, _seasons
from smcjax.models._regression import Data, Regressors

__all__ = ["SARIMA"]


class SARIMA(Model):
    """Seasonal ARIMA, or regression with such errors (Box and Jenkins 1970; Durbin and Koopman 2012, 3.4).

    After the regression is taken off and the series is differenced, it is `mean` plus an ARMA process:
    z_t = sum_j ar_j z_{t-j} + e_t + sum_j ma_j e_{t-j}, with the seasonal polynomials multiplied in. A fit
    keeps each polynomial stationary or invertible. Start one with `from_data`, and use `sj.Kalman()`.

    The state is a dict of "arma", whose first entry is z_t and which starts stationary, and "lags", the
    earlier values that differencing needs, which start from `sj.Diffuse`. So the likelihood is exactly that
    of the differenced series, and gaps are allowed. All arguments are keywords, and None leaves a term out.

    Args:
        variance: Of the innovations e_t.
        ar: (p,) autoregressive coefficients.
        ma: (q,) moving-average coefficients.
        seasonal_ar: (P,) the same at multiples of the period.
        seasonal_ma: (Q,) the same at multiples of the period.
        mean: Of the differenced series.
        coefficients: (k,) of the regressors.
        regressors: Their names, if the inputs are a dict or a frame.
        differences: d.
        seasonal_differences: D.
        period: The length of the season, in steps.
        diffuse: False starts the lags at zero instead, to simulate.
    """

    _: dataclasses.KW_ONLY
    variance: Array = positive()
    ar: Any = _arma.stationary()
    ma: Any = _arma.invertible()
    seasonal_ar: Any = _arma.stationary()
    seasonal_ma: Any = _arma.invertible()
    mean: Any = real(default=None)
    coefficients: Any = real(default=None)
    regressors: Regressors = eqx.field(static=True, default=0)
    differences: int = eqx.field(static=True, default=0)
    seasonal_differences: int = eqx.field(static=True, default=0)
    period: int = eqx.field(static=True, default=1)
    diffuse: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        _differencing(self.differences, self.seasonal_differences, self.period)
        if self.period == 1 and (
            self.seasonal_differences or not (self.seasonal_ar is self.seasonal_ma is None)
        ):
            raise ValueError("A SARIMA model with seasonal terms needs a period of at least 2, such as 12.")

    @classmethod
    def from_data(
        cls,
        observations: Any,
        order: tuple[int, int, int] = (1, 0, 0),
        seasonal_order: tuple[int, int, int, int] = (0, 0, 0, 1),
        inputs: Any = None,
        *,
        mean: bool | None = None,
    ) -> "SARIMA":
        """A model of these orders, started by least squares and the Yule-Walker equations.

        Args:
            observations: One series of shape (T,), with NaN where missing.
            order: (p, d, q): the autoregressive order, the differences and the moving-average order.
            seasonal_order: (P, D, Q, s): the same for a season of s steps.
            inputs: (T, k) regressors, or a frame or dict of them. Pass the same to each verb.
            mean: Whether the differenced series has a mean. By default it has if nothing is differenced.
        """
        if np.shape(order) != (3,) or np.shape(seasonal_order) != (4,):
            raise ValueError(
                "order must be (p, d, q), and seasonal_order (P, D, Q, s), such as (0, 1, 1, 12)."
            )
        p, d, q, seasonal_p, seasonal_d, seasonal_q, period = (
            check_count("Each order", size, minimum=0) for size in (*order, *seasonal_order)
        )
        data, period = Data.read(cls.__name__, observations, inputs), max(period, 1)
        xp, weights = data.xp, _differencing(d, seasonal_d, period)
        if period > 1:
            _seasons.require_repeats(period, len(data.y))
        count = len(data.y) - len(weights) + 1
        if count < 2:
            raise ValueError(
                f"Differencing uses up {len(weights) - 1} of the {len(data.y)} steps. Difference less, or "
                "add data."
            )
        y, design = (
            sum(
                weight * rows[len(weights) - 1 - lag :][:count]
                for lag, weight in enumerate(weights)
                if weight
            )
            for rows in (data.y, data.design)
        )
        has_mean = d + seasonal_d == 0 if mean is None else bool(mean)
        fitted, errors = _regression.least_squares(
            xp, y, xp.column_stack([xp.ones((count, int(has_mean))), design])
        )
        return cls(
            variance=_regression.mean_square(
                xp, errors, _regression.mean_square(xp, data.y - xp.nanmean(data.y), 1.0)
            ),
            ar=_arma.yule_walker(xp, errors, p),
            ma=np.zeros(q) if q else None,
            seasonal_ar=_arma.yule_walker(xp, errors, seasonal_p, period),
            seasonal_ma=np.zeros(seasonal_q) if seasonal_q else None,
            mean=fitted[0] if has_mean else None,
            coefficients=fitted[int(has_mean) :] if data.regressors else None,
            regressors=data.regressors,
            differences=d,
            seasonal_differences=seasonal_d,
            period=period,
        )

    @property
    def _process(self) -> tuple[Array, Array, Array]:
        """The coefficients of the two products of polynomials, and the variance."""
        ar, ma = (
            sign * _product(sign, own, seasonal, self.period)
            for sign, own, seasonal in ((-1, self.ar, self.seasonal_ar), (1, self.ma, self.seasonal_ma))
        )
        return ar, ma, self.variance

    def _undifferenced(self, x: dict[str, Array]) -> Array:
        value = x["arma"][0] + (0.0 if self.mean is None else self.mean)
        weights = _differencing(self.differences, self.seasonal_differences, self.period)
        return value - jnp.sum(as_float(weights[1:]) * x["lags"]) if "lags" in x else value

    def initial(self) -> Product:
        parts: dict[str, Distribution] = {"arma": _arma.stationary_law(*self._process)}
        if count := self.differences + self.period * self.seasonal_differences:
            parts["lags"] = Diffuse(count) if self.diffuse else Normal(jnp.zeros(count), 0.0)
        return Product(parts)

    def transition(self, x: dict[str, Array], u: PyTree) -> Product:
        parts: dict[str, Distribution] = {"arma": _arma.transition(*self._process, x["arma"])}
        if "lags" in x:
            parts["lags"] = Normal(jnp.append(self._undifferenced(x), x["lags"][:-1]), 0.0)
        return Product(parts)

    def observation(self, x: dict[str, Array], u: PyTree) -> Normal:
        value = self._undifferenced(x)
        if self.coefficients is not None:
            value += jnp.sum(
                self.coefficients * _regression.row("SARIMA", self.regressors or self.coefficients.size, u)
            )
        return Normal(value, 0.0)


def _differencing(differences: int, seasonal_differences: int, period: int) -> np.ndarray:
    """The coefficients of (1 - B)^d (1 - B^s)^D."""
    seasonal = np.array([1.0, *np.zeros(check_count("period", period) - 1), -1.0])
    factors = [np.array([1.0, -1.0])] * check_count("differences", differences, minimum=0)
    factors += [seasonal] * check_count("seasonal_differences", seasonal_differences, minimum=0)
    return functools.reduce(np.convolve, factors, np.ones(1))


def _product(sign: int, own: Array | None, seasonal: Array | None, period: int) -> Array:
    """The coefficients after the first of (1 + sign own(B)) (1 + sign seasonal(B^period))."""
    first, second = (
        jnp.ones(1) if part is None else jnp.append(1.0, sign * part) for part in (own, seasonal)
    )
    lags = np.add.outer(np.arange(len(first)), period * np.arange(len(second))).ravel()
    return matmul(as_float(np.arange(lags.max() + 1)[:, None] == lags), jnp.outer(first, second).ravel())[1:]
