import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import smcjax as sj

TARGET = sj.models.JumpMarkovTarget(0.5, 1.0, 0.8, [0, 10, 0, 10], 1.0)
STATE = {"mode": jnp.array(0), "motion": jnp.array([-10.0, 1.0, 5.0, 2.0])}


def test_each_observer_has_its_own_bearing_which_wraps():
    bearings = sj.models.BearingsOnly(TARGET, 0.05).observation(STATE, jnp.array([[0.0, 5.0], [-13.0, 2.0]]))
    found = bearings.log_prob(jnp.array([0.02 - np.pi, np.pi / 4 - 0.1]))
    assert found == pytest.approx(norm.logpdf([0.02, -0.1], scale=0.05).sum(), abs=1e-4)


def test_missing_positions_are_named():
    model = sj.models.BearingsOnly(TARGET, 0.05)
    with pytest.raises(ValueError, match="observers' positions"):
        model.observation(STATE, None)
    with pytest.raises(ValueError, match="Pass position="):
        model.observation(jnp.zeros(3), jnp.zeros(2))
