import jax
import numpy as np
import pytest

import smcjax as sj
from tests.reference import Drifting, exact_gaussian

# Two pairs of sensors too far apart to share anything, so blocks that follow the pairs lose nothing.
MODEL = sj.models.GaussianField([[0.0], [100.0], [1.0], [101.0]], mean=5.0)
Y = np.array([[6.0, 3.0, 7.5, np.nan], [8.0, 2.0, 6.0, 4.0], [5.0, 1.5, np.nan, 2.0]])
KEY = jax.random.key(0)


def test_it_is_exact_on_independent_blocks():
    spread, identity = np.asarray(MODEL.dispersion), np.eye(4)
    exact = exact_gaussian(Y, np.full(4, 5.0), spread, 0.9 * identity, spread, identity, 2 * identity, 0.5)
    result = sj.filter(MODEL, Y, sj.BlockParticleFilter(20_000, blocks=[7, 2, 7, 2]), key=KEY)
    np.testing.assert_allclose(result.mean, exact.mean, atol=0.05)
    np.testing.assert_allclose(result.variance, exact.variance, rtol=0.07)
    assert result.log_likelihood is None
    assert abs(np.corrcoef(result.state.particles.T)[0, 1]) < 0.04


def test_what_it_cannot_do_is_refused():
    method = sj.BlockParticleFilter(10, blocks=2)
    with pytest.raises(TypeError, match="read each entry independently"):
        sj.filter(Drifting(), np.zeros((2, 2)), method, key=KEY, inputs=np.zeros(2))
    with pytest.raises(ValueError, match="3 labels"):
        sj.filter(MODEL, Y, sj.BlockParticleFilter(10, blocks=[0, 0, 1]), key=KEY)
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda model: sj.filter(model, Y, method, key=KEY).mean.sum())(MODEL)
