import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from smcjax.diagnostics import crps, residual_tests


def test_the_crps_is_that_of_a_normal_law():
    draws, z = 3 + 2 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000), np.array([0.0, 1.5, -4.0])
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(crps(np.tile(draws[::-1], (3, 1)), 3 + 2 * z), exact, atol=1e-3)


def test_each_check_finds_its_own_fault():
    random = np.random.default_rng(0)
    noise = random.normal(size=300)
    found = residual_tests(noise, 10)
    assert found["autocorrelation"] == pytest.approx(acorr_ljungbox(noise, [10])["lb_pvalue"].item())
    assert found["normality"] == pytest.approx(stats.jarque_bera(noise).pvalue)
    assert min(found.values()) > 0.01
    faults = {
        "autocorrelation": (noise[1:] + noise[:-1]) / 2**0.5,
        "normality": random.exponential(size=300) - 1,
        "constant_spread": noise * np.linspace(0.5, 1.4, 300),
        "unit_spread": 1.3 * noise,
    }
    for name, values in faults.items():
        values[::17] = np.nan
        assert residual_tests(values, 10)[name] < 1e-3


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match="Pass one column"):
        residual_tests(np.zeros((50, 2)))
    with pytest.raises(ValueError, match=r"\(H, S, ...\)"):
        crps(np.zeros((100, 3)), np.zeros(3))
