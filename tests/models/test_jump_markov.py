import jax
import numpy as np
import pytest
from scipy.linalg import expm

import smcjax as sj


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_the_transition_solves_the_turning_motion(mode):
    rates, scales, step = [0.0, 0.3, -0.7], [0.5, 1.0, 2.0], 3.0
    model = sj.models.JumpMarkovTarget(scales, 1.0, 0.8, np.zeros(4), 1.0, turn_rates=rates, time_step=step)
    motion, rate = np.array([100.0, 3.0, -50.0, 7.0]), rates[mode]
    parts = jax.jit(type(model).transition)(model, {"mode": mode, "motion": motion}, None).parts
    drift = np.array([[0, 1, 0, 0], [0, 0, 0, -rate], [0, 0, 0, 1], [0, rate, 0, 0]])
    np.testing.assert_allclose(parts["motion"].mean, expm(drift * step) @ motion, rtol=1e-5)
    noise = scales[mode] ** 2 * np.kron(np.eye(2), [[9, 4.5], [4.5, 3]])
    np.testing.assert_allclose(parts["motion"].covariance, noise, rtol=1e-5)
    np.testing.assert_allclose(parts["mode"].probabilities, 0.1 + 0.7 * np.eye(3)[mode], rtol=1e-5)


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match=r"acceleration_scale must have shape \(3,\) or \(\)"):
        sj.models.JumpMarkovTarget([1.0, 2.0], 1.0, 0.8, np.zeros(4), 1.0)
    with pytest.raises(ValueError, match="two or more modes"):
        sj.models.JumpMarkovTarget(1.0, 1.0, 0.8, np.zeros(4), 1.0, turn_rates=[0.0])
