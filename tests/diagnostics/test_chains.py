import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

import smcjax as sj


def autoregression(persistence, shape):
    return lfilter([1], [1, -persistence], np.random.default_rng(0).normal(size=shape), axis=1)


@pytest.mark.parametrize(
    "distort",
    [np.exp, np.round, lambda x: x + np.arange(4)[:, None], lambda x: x * np.array([[1], [1], [1], [4]])],
    ids=["skewed", "tied", "shifted", "spread"],
)
def test_agreement_with_arviz(distort):
    draws = distort(autoregression(0.8, (4, 1001)))
    np.testing.assert_allclose(sj.diagnostics.r_hat(draws), arviz.rhat(draws), rtol=1e-3)
    np.testing.assert_allclose(sj.diagnostics.effective_sample_size(draws), arviz.ess(draws), rtol=0.03)


def test_the_effective_size_of_an_autoregression():
    sizes = sj.diagnostics.effective_sample_size(autoregression(0.6, (4, 20_000, 2)))
    np.testing.assert_allclose(sizes, [20_000, 20_000], rtol=0.08)


def test_chains_that_never_move_do_not_pass():
    assert sj.diagnostics.r_hat(np.ones((4, 100))) == np.inf
    assert sj.diagnostics.r_hat(np.ones((4, 100)) * np.arange(4)[:, None]) == np.inf
    assert np.isnan(sj.diagnostics.r_hat(np.full((4, 100), np.nan)))
    with pytest.raises(ValueError, match=r"\(chain, draw\) axes"):
        sj.diagnostics.r_hat(np.ones(100))
