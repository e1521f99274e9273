import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.tracking import SensorField

POSITIONS = 10.0 * np.indices((4, 4)).reshape(2, -1).T + 1
SIGNAL = {"radius": 15, "intensity_mean": 2.0, "intensity_scale": 1.0, "noise_scale": 1e-2}
TARGETS = np.array([[12.0, 7.0], [25.0, 22.0]])


class Beam(eqx.Module):
    """Not symmetric in its two arguments, and not NaN at an absent target."""

    width: float

    def __call__(self, sensor, target):
        return jnp.where(target[0] < sensor[0], 0.2, 1.0) * jnp.exp(
            -jnp.nansum((target - sensor) ** 2) / self.width
        )


def beam_gains(width):
    offsets = TARGETS[:, None] - POSITIONS[None]
    return np.where(offsets[..., 0] < 0, 0.2, 1.0) * np.exp(-np.sum(offsets**2, axis=-1) / width)


def test_readings_have_the_moments_of_the_response():
    field = SensorField(POSITIONS, response=Beam(150.0), **SIGNAL)
    paths = np.vstack([TARGETS, [[np.nan, np.nan]]])[None]
    readings, gains = np.asarray(field.sense(paths, 4000, key=jax.random.key(0)))[0], beam_gains(150)
    covariance = gains.T @ gains + 1e-4 * np.eye(16)
    scales = np.sqrt(np.diag(covariance))
    assert np.abs((readings.mean(axis=0) - 2 * gains.sum(axis=0)) / scales).max() < 4 / np.sqrt(4000)
    assert np.abs((np.cov(readings.T) - covariance) / np.outer(scales, scales)).max() < 6 / np.sqrt(4000)


def test_a_field_with_a_function_passes_through_jit():
    field = SensorField(POSITIONS, response=lambda s, t: 1 / (jnp.sum((s - t) ** 2) + 4), **SIGNAL)
    default = SensorField(POSITIONS, height=2, **SIGNAL)
    np.testing.assert_allclose(
        jax.jit(SensorField.attenuation)(field, TARGETS), default.attenuation(TARGETS), rtol=1e-6
    )


def test_a_response_can_be_differentiated():
    def total(width):
        return SensorField(POSITIONS, response=Beam(width), **SIGNAL).attenuation(TARGETS).sum()

    expected = (beam_gains(150.001) - beam_gains(149.999)).sum() / 0.002
    np.testing.assert_allclose(jax.jit(jax.grad(total))(150.0), expected, rtol=1e-4)


def test_the_numbers_of_a_response_are_saved(tmp_path):
    sj.save(tmp_path / "field", SensorField(POSITIONS, response=Beam(150.0), **SIGNAL))
    field = sj.load(tmp_path / "field", SensorField(POSITIONS, response=Beam(90.0), **SIGNAL))
    np.testing.assert_allclose(field.attenuation(TARGETS), beam_gains(150), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either height="),
        ({"height": 1, "response": Beam(1.0)}, "not both"),
        ({"response": 2.0}, "must be a function"),
        ({"response": lambda distance: 1 / distance}, r"response\(sensor, target\).*TypeError"),
        ({"response": lambda s, t: np.exp(-np.linalg.norm(s - t))}, "in jax.numpy"),
        ({"response": lambda s, t: 1.0 if s[0] > t[0] else 0.0}, "jnp.where"),
        ({"response": lambda s, t: jnp.exp(-((s - t) ** 2))}, r"one number.*\(2,\)"),
        ({"response": lambda s, t: None}, "one number"),
        ({"response": lambda s, t: s[0] > t[0]}, "type is bool"),
        ({"response": lambda s, t: 1 / jnp.sum((s - t) ** 2)}, "it is inf for sensor 0"),
        ({"response": lambda s, t: -jnp.sum((s - t) ** 2)}, "not negative"),
        ({"response": lambda s, t: s[0]}, "does not change"),
    ],
)
def test_a_bad_response_is_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SensorField(POSITIONS, **SIGNAL, **options)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["module"])
@pytest.mark.parametrize(
    "make", [Beam, lambda width: lambda s, t: Beam(width)(s, t)], ids=["module", "closure"]
)
def test_the_census_does_not_block_a_reverse_derivative(make):
    def total(width):
        field = SensorField(POSITIONS, response=make(width), **SIGNAL)
        model, readings = sj.models.ConstantVelocity(width), np.ones((2, 5, 16))
        tracks = sj.tracking.track_sensors(
            model, readings, field, sj.Kalman(), position=(0, 2), max_targets=2
        )
        return jnp.nansum(tracks.positions)

    assert jax.eval_shape(jax.grad(total), 150.0).shape == ()
