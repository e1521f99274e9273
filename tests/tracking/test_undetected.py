"""Targets that have never been detected pile up only where the sensor has not looked."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax._storage._migrations import migrate
from smcjax.tracking._multi_bernoulli import open_tracker


class Resting(sj.Model):
    def initial(self):
        return sj.Uniform(0.0, 100.0)

    def transition(self, x, u):
        return sj.Normal(x, 0.01)

    def observation(self, x, u):
        return sj.Normal(x, 0.001)


def in_view(x, u):
    """Row (low, high, inside, outside) of the inputs gives the view, and the probabilities in and out."""
    return jnp.where((x >= u[0]) & (x < u[1]), u[2], u[3])


SWEEP = [(10 * (step % 10), 10 * (step % 10) + 10, 0.9, 0) for step in range(-59, 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("views", "place"),
    [
        ([(0, 10, 0.9, 0)] * 60, 5.0),
        ([(0, 10, 0.9, 0.05)] * 60, 50.0),
        ([(4.99, 5.01, 0.9, 0)] * 60, 5.0),
        (SWEEP, 5.0),
    ],
    ids=["a tenth", "faint elsewhere", "a slit", "a sweep"],
)
def test_a_first_detection_is_weighed_by_the_undetected_targets_at_its_own_place(views, place):
    clutter = {"clutter_rate": 1.0, "clutter": sj.Uniform(0.0, 100.0)}
    jpda = sj.tracking.JPDA(in_view, survival_probability=0.99, birth_rate=0.2, max_tracks=2, **clutter)
    scans, views = np.full((60, 1), np.nan), np.array(views, float)
    scans[-1] = place
    tracks = sj.tracking.track_detections(Resting(), scans, sj.Kalman(), association=jpda, inputs=views)
    left = 0.0
    for low, high, inside, outside in views:
        count = 0.99 * left + 0.2
        seen = count * (inside if low <= place < high else outside)
        left = count - seen
    np.testing.assert_allclose(tracks.existence[-1].max(), seen / (seen + 1), rtol=2e-3)


def test_a_state_saved_in_format_3_opens_with_its_undetected_targets_spread_evenly():
    jpda = sj.tracking.JPDA(in_view, birth_rate=0.2, max_tracks=2)
    like = eqx.filter_eval_shape(open_tracker, Resting(), sj.Kalman(), jpda, None, np.zeros(4))
    assert migrate({}, 3, like)["concentration"].tolist() == [1] * 1024
