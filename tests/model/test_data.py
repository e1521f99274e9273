"""The door for the user's data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import Autoregression

pytestmark = pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")
KEY, EXACT = jax.random.key(0), -5.231598
DAYS = pd.date_range("2024-01-01", periods=3)


class Shifted(Autoregression):
    b: jax.Array = sj.real(default=1)

    def observation(self, x, u):
        return sj.Normal(x + self.b * jnp.sum(u), 1)


class Named(Autoregression):
    def observation(self, x, u):
        return sj.Normal(x + jnp.array([0.0, 1.0])[u["on"]] * u["dose"], 1)


def total(model, y, inputs):
    return sj.log_likelihood(model, y, sj.Kalman(), inputs=inputs)


@pytest.mark.parametrize("kind", [np.array, list, pd.Series, lambda u: np.array(u, np.uint64)])
def test_large_integers_are_not_wrapped(kind):
    assert_allclose(
        total(Shifted(b=1e-9), [3, 5, 11], kind([2 * 10**9, 3 * 10**9, 8 * 10**9])), EXACT, rtol=1e-5
    )


def test_large_integers_in_a_model_are_refused():
    class Holding(Autoregression):
        times: np.ndarray = None

    with pytest.raises(ValueError, match=r"Holding\.times holds integers beyond"):
        total(Holding(times=np.array([10**10])), [1], None)


@pytest.mark.slow
def test_a_frame_with_boolean_and_nullable_columns_is_an_array_or_is_read_by_name():
    frame = pd.DataFrame({"on": [True, False, True], "dose": pd.array([2, 3, 1], "Int64")})
    assert_allclose(total(Shifted(), [4, 5, 5], frame), EXACT, rtol=1e-6)
    named = frame.assign(on=[1, 0, 1], site="north")
    assert_allclose(total(Named(), [3, 2, 4], named), EXACT, rtol=1e-6)
    state, _ = sj.Kalman().step(Named(), sj.Kalman().init(Named()), 3, named.iloc[0])
    assert sj.forecast(Named(), state, 3, key=KEY, inputs=named)[1].shape == (3, 1000)
    with pytest.raises(ValueError, match="Did you mean 'doses'"):
        total(Named(), [3, 2, 4], named.rename(columns={"dose": "doses"}))


@pytest.mark.parametrize(
    "inputs", [np.ma.array([1, 9, 2], mask=[0, 1, 0]), pd.Series([1, None, 2], dtype="Int64")]
)
def test_a_hidden_input_is_missing(inputs):
    with pytest.raises(ValueError, match="gave NaN at step 1"):
        total(Shifted(), [1, 2, 3], inputs)


@pytest.mark.parametrize("values", [DAYS.to_numpy(), pd.Series(DAYS), np.ones(3, complex)])
def test_dates_and_complex_numbers_are_refused(values):
    with pytest.raises(ValueError, match="must be numbers"):
        total(Autoregression(), values, None)
    with pytest.raises(TypeError, match="must be numbers"):
        total(Shifted(), [1, 2, 3], values)


def test_rounding_that_swamps_the_changes_is_told():
    with pytest.warns(sj.PrecisionWarning, match="inputs are rounded"):
        total(Shifted(b=0), [1, 2, 3], 1.7e9 + 60 * np.arange(3))
    with pytest.raises(ValueError, match="too large for float32"):
        total(Shifted(), [1, 2, 3], [1e40, 1.0, 1.0])
    total(Shifted(b=0), [1, 2, 3], 2024 + np.arange(3) / 365)


@pytest.mark.slow
def test_contradictory_labels_are_told():
    y = pd.Series([1, 2, 3], DAYS)
    total(Shifted(), y, pd.Series([0, 0, 0]))
    with pytest.warns(sj.DataWarning, match="indexes disagree: row 0"):
        total(Shifted(), y, 0 * y[::-1])
    with pytest.warns(sj.DataWarning, match="not in increasing order"):
        total(Autoregression(), y[::-1], None)
    frame = pd.DataFrame({"a": y, "b": y})
    with pytest.raises(ValueError, match="Put them in one order"):
        total(sj.models.LocalLevel(np.ones(2), 1), sj.Panel([frame, frame[["b", "a"]]]), None)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["method1-0.05"])
@pytest.mark.parametrize(("method", "tolerance"), [(sj.Kalman(), 1e-5), (sj.ParticleFilter(20_000), 0.05)])
def test_nan_that_only_a_missing_entry_reads_leaves_the_gradient_alone(method, tolerance):
    class Driven(Autoregression):
        b: jax.Array = sj.real(default=0.5)

        def observation(self, x, u):
            return sj.Normal(x + self.b * u, jnp.sqrt(self.r))

    def score(y, u):
        return jax.jit(jax.grad(lambda model, u: sj.log_likelihood(model, y, method, key=KEY, inputs=u)))(
            Driven(), u
        )

    y, u = np.array([1, np.nan, 3]), np.array([1, np.nan, 2])
    assert_allclose(score(y, u).b, 1.0, atol=tolerance)
    assert np.isnan(score(np.array([1.0, 2, 3]), u).b)
    # A second sensor that is never seen changes nothing.
    beside = [np.column_stack([one, np.full(3, np.nan)]) for one in (y, u)]
    assert_allclose(jax.tree.leaves(score(*beside)), jax.tree.leaves(score(y, u)), atol=1e-4)
