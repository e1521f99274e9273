import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax import kernels
from smcjax._testing._kernel import exact_draws, log_density
from smcjax.kernels._base import TransitionInfo
from smcjax.kernels._density import Density
from tests.kernels.invariance import assert_invariant

KERNELS = {
    "random walk": kernels.RandomWalk(),
    "block Gibbs": kernels.BlockGibbs(block_size=2),
    "plain MALA": kernels.MALA(metric=kernels.ConstantMetric(), step_size=0.35),
    "preconditioned MALA": kernels.MALA(),
    "manifold MALA": kernels.ManifoldMALA(metric=kernels.HessianMetric(), step_size=0.8),
    "simplified manifold MALA": kernels.ManifoldMALA(simplified=True),
    "HMC": kernels.HMC(),
    "Riemannian HMC": kernels.RiemannianHMC(
        metric=kernels.HessianMetric(), step_size=0.25, num_leapfrog_steps=3
    ),
    "NUTS": kernels.BlackJAX(),
}
SIZES = {"plain MALA": (10_000, 30), "Riemannian HMC": (4000, 4), "NUTS": (4000, 4)}


@pytest.mark.slow
@pytest.mark.exhaustive(
    but=[
        "random walk",
        "block Gibbs",
        "plain MALA",
        "preconditioned MALA",
        "manifold MALA",
        "simplified manifold MALA",
    ]
)
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_leaves_a_skewed_correlated_target_invariant(name):
    num_chains, num_steps = SIZES.get(name, (10_000, 10))
    assert_invariant(KERNELS[name], num_chains=num_chains, num_steps=num_steps)


def test_the_invariance_check_fails_a_langevin_kernel_with_no_correction():
    class Unadjusted(kernels.MALA):
        def transition(self, key, density, chain, step_size, preconditioner):
            drift = step_size / 2 * preconditioner.whiten_gradient(chain.gradient)
            jump = step_size * preconditioner.colour(drift + jax.random.normal(key, (3,)))
            return self.evaluate(density, chain.position + jump), TransitionInfo(
                jnp.ones(()), jnp.array(False)
            )

    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(Unadjusted(step_size=0.5), num_chains=10_000)


@pytest.mark.parametrize("name", ["random walk", "HMC", "manifold MALA"])
def test_a_proposal_with_a_density_that_is_not_finite_is_rejected_and_counted(name):
    def broken(x):
        outside = jnp.where(x[0] > 1, jnp.nan, jnp.where(x[0] < -1, jnp.inf, 0.0))
        return outside - jnp.sum(x**2) / 2

    samples = KERNELS[name].sample(broken, jnp.zeros((500, 1)), 10, key=jax.random.key(0))
    assert np.abs(samples.positions).max() <= 1
    assert np.std(samples.positions) > 0.4
    assert samples.divergences > 100


def test_the_step_size_tunes_itself_from_a_start_a_thousand_times_too_large():
    kernel = kernels.HMC(metric=kernels.ConstantMetric(), num_leapfrog_steps=3)
    start = 1e-3 * np.random.default_rng(0).normal(size=(200, 30))
    samples = kernel.sample(
        lambda x: -jnp.sum((x / 1e-3) ** 2) / 2, start, 5, key=jax.random.key(0), num_warmup=15
    )
    assert 0.7 < samples.acceptance < 0.9
    assert samples.divergences == 0


@pytest.mark.slow
def test_riemannian_steps_are_rejected_if_their_equations_are_not_solved():
    kernel = kernels.RiemannianHMC(metric=kernels.HessianMetric(), max_iterations=2, step_size=0.5)
    start = exact_draws(100).astype(np.float32)
    samples = kernel.sample(log_density, start, 1, key=jax.random.key(0))
    assert samples.divergences == 100
    np.testing.assert_array_equal(samples.positions, start)


def test_softabs_has_the_right_derivative_at_repeated_eigenvalues(float64):
    metric = kernels.SoftAbsMetric().bind(Density(lambda x: -jnp.log1p(jnp.sum(x**2))))
    matrix = jax.jit(metric.matrix)
    at, direction = jnp.array([1.0, 1.0, 0.5]), jnp.array([0.3, -0.5, 0.8])
    numerical = (matrix(at + 1e-6 * direction) - matrix(at - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jax.jvp(matrix, (at,), (direction,))[1], numerical, atol=1e-7)
    assert np.linalg.eigvalsh(matrix(at)).min() > 0


def test_the_manifold_drift_is_the_divergence_of_the_inverse_metric(float64):
    kernel, density = kernels.ManifoldMALA(), Density(log_density)
    metric, at = kernel.metric.bind(density), jnp.asarray(exact_draws(1)[0])
    lower, drift = jax.jit(lambda at: kernel._drift(metric, kernel.evaluate(density, at)))(at)
    inverse = jax.jit(lambda at: jnp.linalg.inv(metric.matrix(at)))
    steps = 1e-6 * np.eye(3)
    divergence = sum((inverse(at + steps[j]) - inverse(at - steps[j]))[:, j] / 2e-6 for j in range(3))
    expected = inverse(at) @ jax.grad(log_density)(at) + divergence
    np.testing.assert_allclose(np.linalg.solve(lower.T, drift), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.HMC(step_size=-1), "step_size must be finite and positive"),
        (lambda: kernels.HMC(num_leapfrog_steps=0), "num_leapfrog_steps"),
        (lambda: kernels.HMC(jitter=1), "jitter"),
        (lambda: kernels.MALA(metric=np.eye(2)), "ConstantMetric"),
        (lambda: kernels.ConstantMetric([1.0, 2.0]), "square matrix"),
        (lambda: kernels.ConstantMetric([[1.0, 2.0], [2.0, 1.0]]), "positive definite"),
        (lambda: kernels.HMC().sample(log_density, np.zeros(3), 1, key=jax.random.key(0)), "num_chains, k"),
        (
            lambda: kernels.HMC(metric=kernels.FisherMetric()).sample(
                log_density, np.zeros((2, 3)), 1, key=jax.random.key(0)
            ),
            "SoftAbsMetric",
        ),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
