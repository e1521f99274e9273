"""Filters and smoothers of a tumbling body, against the truth and against SciPy's rotations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import smcjax as sj

pytestmark = pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")

SO3, SE2, SE3 = sj.manifolds.SO3(), sj.manifolds.SE2(), sj.manifolds.SE3()
KEY, HALF_TURN = jax.random.key(0), np.array([1.0, 0, 0, 0])
METHODS = {"extended": sj.Kalman(), "unscented": sj.UnscentedKalman(), "particle": sj.ParticleFilter(4000)}


class Tumbling(sj.Model):
    """It turns by about a radian a step, and sees two directions of the world in its own frame."""

    start: jax.Array
    directions: jax.Array
    jitter: jax.Array = sj.positive(default=0.1)
    noise: jax.Array = sj.positive(default=0.25)

    def initial(self):
        return sj.Product(
            {"attitude": sj.TangentNormal(self.start, 0.2, SO3), "bias": sj.Normal(jnp.zeros(1), 0.1)}
        )

    def transition(self, x, u):
        turned = SO3.plus(x["attitude"], u - x["bias"])
        scale = self.jitter * jnp.array([0.5, 1, 1.5])
        bias = sj.MultivariateNormal(0.9 * x["bias"], [[0.002]])
        return sj.Product({"attitude": sj.TangentNormal(turned, scale, SO3), "bias": bias})

    def observation(self, x, u):
        return sj.Normal(SO3.apply(SO3.inverse(x["attitude"]), self.directions), self.noise)


class Vehicle(sj.Model):
    """Its whole pose is seen, with noise in its own frame."""

    group: object
    noise: jax.Array = sj.positive(default=0.3)

    def initial(self):
        return sj.TangentNormal(self.group.identity, 0.2, self.group)

    def transition(self, x, u):
        return sj.TangentNormal(self.group.plus(x, u), 0.1, self.group)

    def observation(self, x, u):
        return sj.TangentNormal(x, self.noise, self.group)


BODY = Tumbling(HALF_TURN, np.array([[0, 0, 1.0], [0.6, 0.8, 0]]))


def rates(count, size=3):
    return 0.5 + 0.5 * np.random.default_rng(0).normal(size=(count, size))


def errors_and_variances(model, method, inputs, error_of, count):
    """For the filter and the smoother, the mean squared error of each entry and its mean stated variance."""

    def run(key):
        truth_key, key = jax.random.split(key)
        truth, y = sj.simulate(model, len(inputs), key=truth_key, inputs=inputs)
        options = {"key": key, "inputs": inputs}
        results = (
            sj.filter(model, y, method, **options),
            sj.smooth(model, y, method, num_paths=300, **options),
        )
        return [(error_of(truth, result.mean), result.variance) for result in results]

    for errors, variances in jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(KEY, count)):
        errors, variances = (np.concatenate(jax.tree.leaves(one), axis=-1) for one in (errors, variances))
        yield np.mean(errors**2, axis=(0, 1)), np.mean(variances, axis=(0, 1))


@pytest.mark.slow(but=["extended"])
@pytest.mark.exhaustive(but=["unscented"])
@pytest.mark.parametrize("name", METHODS)
def test_a_tumbling_body_errs_as_much_as_is_stated(name):
    def error_of(truth, mean):
        return SO3.minus(truth["attitude"], mean["attitude"]), truth["bias"] - mean["bias"]

    filtered, smoothed = errors_and_variances(BODY, METHODS[name], rates(40), error_of, 60)
    assert_allclose(*filtered, rtol=0.15)
    assert_allclose(*smoothed, rtol=0.15)
    assert np.all(smoothed[0] < 0.9 * filtered[0])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("group", [SE2, SE3], ids=["SE2", "SE3"])
def test_an_observed_pose_errs_as_much_as_is_stated(group, name):
    inputs = rates(30, group.dimension)
    filtered, smoothed = errors_and_variances(Vehicle(group), METHODS[name], inputs, group.minus, 60)
    assert_allclose(*filtered, rtol=0.15)
    # In six dimensions, backward sampling needs far more particles to leave its ancestral lines.
    if (group, name) != (SE3, "particle"):
        assert_allclose(*smoothed, rtol=0.15)


@pytest.mark.slow(but=["particle"])
@pytest.mark.exhaustive(but=["extended"])
@pytest.mark.parametrize("name", METHODS)
def test_turning_the_world_turns_the_answer(name):
    inputs, turn = rates(12), Rotation.from_rotvec([2.0, -1.0, 1.5])
    y = sj.simulate(BODY, 12, key=KEY, inputs=inputs)[1]
    turned = Tumbling(-(turn * Rotation.from_quat(HALF_TURN)).as_quat(), turn.apply(BODY.directions))
    with jax.enable_x64(True):
        before, after = (sj.filter(one, y, METHODS[name], key=KEY, inputs=inputs) for one in (BODY, turned))
    gaps = (turn * Rotation.from_quat(before.mean["attitude"])).inv() * Rotation.from_quat(
        after.mean["attitude"]
    )
    assert gaps.magnitude().max() < 1e-5
    assert_allclose(after.variance["attitude"], before.variance["attitude"], rtol=1e-4)
    assert_allclose(after.mean["bias"], before.mean["bias"], atol=1e-5)
    assert after.log_likelihood == pytest.approx(float(before.log_likelihood), abs=1e-4)
    assert "variance.attitude[3]" not in after.to_frame()
    assert "variance.attitude[2]" in after.to_frame()
    assert "mean.attitude[0]" in repr(after)


class Lost(Vehicle):
    def initial(self):
        return sj.Simulator(lambda key: (q := jax.random.normal(key, (4,))) / jnp.linalg.norm(q))


def test_a_cloud_of_both_signs_has_the_mean_of_its_rotations():
    y = Rotation.from_rotvec([[0, 3.1, 0]]).as_quat()
    result = sj.filter(Lost(SO3), y, sj.ParticleFilter(100_000), key=KEY, inputs=np.zeros((1, 3)))
    cloud, weights = Rotation.from_quat(result.state.particles), np.exp(result.state.log_weights)
    offsets = (Rotation.from_quat(result.mean[0]).inv() * cloud).as_rotvec()
    assert_allclose(weights @ offsets, 0, atol=1e-4)
    assert_allclose(weights @ offsets**2, result.variance[0], rtol=1e-3)
    assert_allclose(result.variance[0], 0.09, rtol=0.12)
    # Under a uniform law, any rotation has the density of one over the group's volume.
    assert result.log_likelihood == pytest.approx(-np.log(8 * np.pi**2), abs=0.1)
    assert np.isnan(result.state.quantiles(0.5)).all()


class Steady(Vehicle):
    """Its errors are so small that the extended filter is all but exact."""

    jitter: jax.Array = sj.positive(default=0.02)

    def initial(self):
        return sj.TangentNormal(HALF_TURN, 0.02, SO3)

    def transition(self, x, u):
        return sj.TangentNormal(SO3.plus(x, u), self.jitter * jnp.array([0.5, 1, 1.5]), SO3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("gradient", [None, sj.gradients.Pathwise()], ids=["score", "pathwise"])
def test_particles_and_the_extended_filter_agree_on_the_score(gradient):
    inputs = rates(8)
    y = sj.simulate(Steady(SO3, 0.04, 0.03), 8, key=KEY, inputs=inputs)[1]

    def score(method, key):
        found = eqx.filter_grad(sj.log_likelihood)(Steady(SO3, 0.04, 0.02), y, method, key=key, inputs=inputs)
        return jnp.stack([found.jitter, found.noise])

    method = sj.ParticleFilter(5000, gradient=gradient)
    scores = np.asarray(jax.lax.map(lambda key: score(method, key), jax.random.split(KEY, 20)))
    exact, error = jax.jit(lambda: score(sj.Kalman(), None))(), scores.std(axis=0) / np.sqrt(20)
    assert np.all(np.abs(scores.mean(axis=0) - exact) < 4 * error)
    assert np.all(4 * error < np.abs(exact) / 2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_finds_the_noise_of_observed_rotations_with_gaps():
    inputs = rates(400)
    y = np.array(sj.simulate(Vehicle(SO3, 0.2), 400, key=KEY, inputs=inputs)[1])
    y[::2] *= -1
    y[5:20], y[30, 1] = np.nan, np.nan
    fit = sj.fit(Vehicle(SO3, 0.5), y, sj.Kalman(), inputs=inputs)
    assert fit.converged
    assert abs(fit.model.noise - 0.2) < 3 * fit.standard_error.noise < 0.02

    residuals = np.asarray(sj.diagnostics.residuals(fit.model, y, sj.Kalman(), inputs=inputs))
    assert np.isnan(residuals).sum() == 3 * 16
    assert np.nanstd(residuals) == pytest.approx(1, abs=0.06)
    filtered = sj.filter(fit.model, y, sj.Kalman(), inputs=inputs)
    assert filtered.health.num_observed.sum() == 3 * 384
    ahead = sj.forecast(fit.model, filtered.state, 1, key=KEY, inputs=np.ones((1, 3)), num_samples=4000)
    assert_allclose(SO3.minus(ahead.mean[0], SO3.plus(filtered.mean[-1], np.ones(3))), 0, atol=0.02)
    assert np.isnan(ahead.interval()).all()
    assert ahead.to_frame()["variance[2]"].item() == pytest.approx(0.0656, rel=0.15)


def guide(model, x, y, u):
    predicted = SO3.plus(x, u)
    return sj.TangentNormal(SO3.plus(predicted, 0.1 * SO3.minus(y, predicted)), 0.11, SO3)


GUIDED = {
    "chosen": None,
    "own proposal": sj.ParticleFilter(20_000, proposal=guide),
    "mode search": sj.ParticleFilter(5000, proposal=sj.proposals.Laplace()),
    "move": sj.ParticleFilter(20_000, move=sj.kernels.RandomWalk()),
}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", GUIDED)
def test_proposals_and_moves_leave_the_likelihood_as_it_is(name):
    model, inputs = Vehicle(SO3), rates(6)
    y = sj.simulate(model, 6, key=KEY, inputs=inputs)[1]
    plain = sj.log_likelihood(model, y, sj.ParticleFilter(200_000), key=KEY, inputs=inputs)
    found = sj.log_likelihood(model, y, GUIDED[name], key=KEY, inputs=inputs)
    assert found == pytest.approx(float(plain), abs=0.3 if name == "chosen" else 0.12)


REFUSING = {
    "EnsembleKalman": sj.EnsembleKalman(20),
    "FlowFilter": sj.FlowFilter(20),
    "SequentialMCMC": sj.SequentialMCMC(20),
    "BlockParticleFilter": sj.BlockParticleFilter(20, blocks=2),
    "RaoBlackwellised": sj.RaoBlackwellised(20, linear="bias"),
    "PathLaplace": sj.PathLaplace(),
    "Linearised": sj.ParticleFilter(20, proposal=sj.proposals.Linearised()),
    "EDH": sj.ParticleFilter(20, proposal=sj.proposals.EDH()),
    "ParticleFilter": sj.ParticleFilter(20, resampler=sj.resampling.OptimalTransport()),
    "parallel": sj.Kalman(parallel=True),
    "fused": sj.ParticleFilter(32, fused=True),
}


@pytest.mark.parametrize("name", REFUSING)
def test_what_cannot_serve_a_rotation_says_so(name):
    verb = sj.log_likelihood if name == "PathLaplace" else sj.filter
    with pytest.raises((TypeError, ValueError), match="a rotation or a pose") as caught:
        verb(BODY, np.zeros((3, 2, 3)), REFUSING[name], key=KEY, inputs=rates(3))
    assert name in str(caught.value)
