import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax.filters import _filter
from tests.reference import Autoregression, Drifting, drifting_series, exact_drifting

KEY = jax.random.key(0)
Y, U = drifting_series()
CUTS = {"long": slice(None), "one": slice(2, 3), "short": slice(1, 5)}
PANEL, INPUTS = (
    sj.Panel({name: Y[cut] for name, cut in CUTS.items()}),
    {name: U[cut] for name, cut in CUTS.items()},
)
EXACT = {name: exact_drifting(Y[cut], U[cut]) for name, cut in CUTS.items()}


@pytest.mark.slow
@pytest.mark.exhaustive(but=["True"])
@pytest.mark.parametrize("is_joined", [True, False])
def test_each_series_is_filtered_and_smoothed_as_if_alone(is_joined, monkeypatch):
    monkeypatch.setattr(_filter, "_JOINED_BYTES", 2**28 * is_joined)
    filtered, smoothed = (
        verb(Drifting(), PANEL, sj.Kalman(), inputs=INPUTS) for verb in (sj.filter, sj.smooth)
    )
    for name, exact in EXACT.items():
        assert_allclose(filtered[name].mean, exact.mean, rtol=1e-5)
        assert_allclose(filtered[name].state.mean, exact.mean[-1], rtol=1e-5)
        assert_allclose(smoothed[name].variance, exact.smoothed_variance, rtol=1e-3)
        assert_allclose(
            [filtered[name].log_likelihood, smoothed[name].log_likelihood], exact.log_likelihood, rtol=1e-4
        )
    assert_allclose(filtered.log_likelihood, sum(one.log_likelihood for one in EXACT.values()), rtol=1e-5)
    assert filtered.to_frame().loc["short"].shape[0] == 4


@pytest.mark.slow
def test_particles_smooth_each_series():
    smoothed = sj.smooth(Drifting(), PANEL, sj.ParticleFilter(3000), key=KEY, inputs=INPUTS)
    for name, exact in EXACT.items():
        assert_allclose(
            (smoothed[name].mean - exact.smoothed_mean) / exact.smoothed_variance**0.5, 0, atol=0.3
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_list_is_a_panel_under_jit_and_grad_and_its_states_continue():
    parts, model, method = [np.array([1.0, 2.0]), np.array([1.0])], Autoregression(), sj.Kalman()
    slope = jax.jit(jax.grad(lambda model, parts: sj.log_likelihood(model, parts, method)))
    assert_allclose(slope(model, parts).r, slope(model, parts[0]).r + slope(model, parts[1]).r, rtol=1e-5)
    states = [result.state for result in sj.filter(model, parts, method)]
    resumed = sj.filter(model, sj.Panel([[3.0], [2.0, 3.0]]), method, state=states)
    assert_allclose([result.log_likelihood for result in resumed], -5.231598, rtol=1e-6)


def test_series_get_independent_noise():
    first, second = sj.filter(Autoregression(), sj.Panel([[1, 2], [1, 2]]), sj.ParticleFilter(20), key=KEY)
    assert first.log_likelihood != second.log_likelihood


def test_errors_name_the_series():
    with pytest.raises(ValueError, match="In series 'short': The inputs have 6 rows"):
        sj.filter(Drifting(), PANEL, sj.Kalman(), inputs=INPUTS | {"short": U})
    with pytest.raises(ValueError, match=r"In series 'one': Drifting\.observation gave NaN"):
        sj.filter(Drifting(), PANEL, sj.Kalman(), inputs=INPUTS | {"one": [np.nan]})
    with pytest.raises(KeyError, match="Did you mean 'short'"):
        PANEL["shot"]
