"""Models with a `jax.custom_vjp`: a linear ODE against its exact discretisation, and a rule of our own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import smcjax as sj
from smcjax._numerics import _loop
from smcjax._numerics._reverse_only import in_both_modes
from tests.reference import assert_mean_close, exact_gaussian, keys, slope

KEY, Y = jax.random.key(0), np.array([1.0, 0.2, np.nan, -0.9, -0.4, 0.6])
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


@jax.custom_vjp
def root(value):
    """The x for which x + x^3 is the value, by bisection. Its own code has a derivative of zero."""

    def halve(carry):
        count, x, width = carry
        return count + 1, x + jnp.where(x + x**3 < value, width, -width), width / 2

    return jax.lax.while_loop(lambda carry: carry[0] < 26, halve, (0, jnp.zeros_like(value), 2.0))[1]


def pull_root(x, cotangent):
    """In a loop, as an adjoint is, so that it has no reverse-mode derivative itself."""
    steps = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + x**2), (0, jnp.ones_like(x)))
    return (cotangent / steps[1],)


root.defvjp(lambda value: (root(value),) * 2, pull_root)


def plain_root(value):
    return 2 / 3**0.5 * jnp.sinh(jnp.arcsinh(1.5 * 3**0.5 * value) / 3)


@pytest.mark.parametrize("modes", ["f", "ff", "fr", "rf", "rr", "rfr"])
def test_every_order_of_the_modes_gives_the_derivative(modes):
    def derivative(function):
        for mode in modes:
            function = jax.jacfwd(function) if mode == "f" else jax.jacrev(function)
        return jax.jit(function)(jnp.array([0.7, -0.4, 1.2]))

    def batch(function):
        return lambda v: jax.vmap(lambda x: function(v[0], x))(v[1:])

    scaled = jax.jit(lambda a, x: a * root(a * x))
    found = derivative(batch(lambda a, x: in_both_modes(lambda: scaled(a, x))))
    assert_allclose(found, derivative(batch(lambda a, x: a * plain_root(a * x))), atol=1e-4)


def test_a_gradient_takes_one_pullback_and_forms_no_jacobian():
    text = jax.jit(jax.grad(lambda x: in_both_modes(lambda: root(x)).sum())).lower(jnp.ones(77)).as_text()
    assert "77x77" not in text


class Saturating(sj.Model):
    solve: object = eqx.field(static=True)
    gain: jax.Array = sj.real(default=1.5)
    noise: jax.Array = sj.positive(default=0.5)
    is_simulated: bool = eqx.field(static=True, default=False)

    def initial(self):
        return sj.Normal(self.solve(self.gain), 1.0)

    def transition(self, x, u):
        mean = self.solve(self.gain * x)
        if self.is_simulated:
            return sj.Simulator(lambda key: self.solve(mean + self.noise * jax.random.normal(key)))
        return sj.Normal(mean, self.noise)

    def observation(self, x, u):
        return sj.Normal(x + self.solve(x), 0.4)


def long(*values):
    return pytest.param(*values, marks=[slow, exhaustive])


def guided(proposal, **options):
    return sj.ParticleFilter(30, proposal=proposal, **options)


METHODS = {
    "EKF": pytest.param(sj.Kalman(), False),
    "simulator": long(sj.ParticleFilter(30), True),
    "UKF": long(sj.UnscentedKalman(), False),
    "EnKF": long(sj.EnsembleKalman(30), True),
    "linearised": long(
        guided(sj.proposals.Linearised(), look_ahead=sj.proposals.linearised_look_ahead), False
    ),
    "Laplace": long(guided(sj.proposals.Laplace()), False),
    "flow": long(guided(sj.proposals.LEDH()), False),
    "move": long(sj.ParticleFilter(30, move=sj.kernels.MALA()), False),
    "path": long(sj.PathLaplace(), False),
    "twisted": long(sj.TwistedParticleFilter(30), False),
}


@pytest.mark.parametrize(("method", "is_simulated"), METHODS.values(), ids=METHODS)
def test_a_method_gives_what_it_gives_for_plain_code(method, is_simulated):
    def run(solve):
        def total(gain):
            value = sj.log_likelihood(Saturating(solve, gain, is_simulated=is_simulated), Y, method, key=KEY)
            return value, value

        # Forward mode is what a fit uses. The others take a Jacobian inside the gradient.
        return jax.jit((jax.jacfwd if is_simulated else jax.grad)(total, has_aux=True))(1.5)

    assert_allclose(run(root), run(plain_root), rtol=2e-3)


@slow
@exhaustive
@pytest.mark.parametrize("method", [sj.Kalman(), None], ids=["EKF", "chosen"])
@pytest.mark.filterwarnings("ignore::smcjax.ConvergenceWarning")
def test_a_fit_reaches_the_maximum_of_plain_code(method):
    y = sj.simulate(Saturating(plain_root), 60, key=KEY)[1]
    found, plain = (sj.fit(Saturating(solve), y, method, key=KEY) for solve in (root, plain_root))
    assert_allclose(found.log_likelihood, plain.log_likelihood, atol=0.01 if method else 1.0)


class Spring(sj.Model):
    """A damped oscillator, solved by diffrax between observations, with noise added or on the way."""

    damping: jax.Array = sj.positive(default=0.4)
    adjoint: str = eqx.field(static=True, default="RecursiveCheckpointAdjoint")
    solver: str = eqx.field(static=True, default="Heun")
    is_diffusion: bool = eqx.field(static=True, default=False)

    def initial(self):
        return sj.Normal(jnp.array([1.0, 0.0]), 0.5)

    def transition(self, x, u):
        diffrax = pytest.importorskip("diffrax")
        drift = diffrax.ODETerm(lambda t, x, _: jnp.array([x[1], -x[0] - self.damping * x[1]]))

        def solve(terms, solver, count):
            options = {"adjoint": getattr(diffrax, self.adjoint)(), "max_steps": count}
            return diffrax.diffeqsolve(
                terms, getattr(diffrax, solver)(), 0.0, 0.5, 0.5 / count, x, **options
            ).ys[0]

        def diffuse(key):
            path = diffrax.VirtualBrownianTree(0.0, 0.5, 2.0**-8, (), key)
            noise = diffrax.ControlTerm(lambda t, x, _: jnp.array([0.0, 0.6]), path)
            return solve(diffrax.MultiTerm(drift, noise), "Euler", 64)

        if self.is_diffusion:
            return sj.Simulator(diffuse)
        return sj.Normal(solve(drift, self.solver, 1024 if self.solver == "Euler" else 16), 0.3)

    def observation(self, x, u):
        return sj.Normal(x[0], 0.5)


def exact_spring(damping=0.4, is_diffusion=False):
    """The diffusion's noise over a step is by Van Loan's block exponential."""
    drift = np.array([[0, 1], [-1, -damping]])
    blocks = linalg.expm(0.5 * np.block([[-drift, np.diag([0, 0.36])], [np.zeros((2, 2)), drift.T]]))
    move = blocks[2:, 2:].T
    noise = move @ blocks[:2, 2:] if is_diffusion else 0.09 * np.eye(2)
    return exact_gaussian(Y, [1, 0], 0.25 * np.eye(2), move, noise, [[1, 0]], [[0.25]])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        pytest.param(sj.Kalman(), {"solver": "Euler"}, marks=slow),
        long(sj.Kalman(), {}),
        long(sj.UnscentedKalman(), {}),
        long(sj.Kalman(), {"adjoint": "DirectAdjoint"}),
    ],
)
def test_a_kalman_filter_of_an_ode_has_the_exact_likelihood_and_score(method, options):
    value, score = jax.value_and_grad(sj.log_likelihood)(Spring(**options), Y, method)
    assert_allclose(value, exact_spring().log_likelihood, rtol=1e-3)
    assert_allclose(score.damping, slope(lambda at: exact_spring(*at).log_likelihood, [0.4])[0], rtol=5e-3)


@slow
@exhaustive
@pytest.mark.parametrize("method", [sj.Kalman(), sj.UnscentedKalman()], ids=["EKF", "UKF"])
def test_the_smoother_of_an_ode_is_exact(method):
    result, exact = sj.smooth(Spring(), Y, method), exact_spring()
    assert_allclose((result.mean, result.variance), (exact.smoothed_mean, exact.smoothed_variance), atol=1e-3)


@slow
@exhaustive
@pytest.mark.parametrize("is_diffusion", [False, True])
def test_particles_have_the_exact_likelihood_and_score(is_diffusion):
    def run(key):
        model = Spring(is_diffusion=is_diffusion)
        return jax.value_and_grad(sj.log_likelihood)(model, Y, sj.ParticleFilter(1000), key=key)

    def exact(at):
        return exact_spring(*at, is_diffusion).log_likelihood

    values, scores = jax.jit(lambda keys: jax.lax.map(run, keys))(keys(12))
    assert_mean_close(np.exp(values - exact([0.4])), 1.0, slack=0.01)
    assert_mean_close(scores.damping, slope(exact, [0.4])[0], slack=0.02)


def test_a_scan_differentiates_an_operation_with_a_setting_named_prim():
    """Equinox's loops, and so diffrax's `DirectAdjoint`, have such operations when they are batched."""

    def quarter(x):
        def halve(carry):
            x, history, row = carry
            return x / 2, history.at[row].set(x / 2), row + 1

        options = {"max_steps": 2, "kind": "bounded", "buffers": lambda carry: carry[1]}
        return eqx.internal.while_loop(lambda carry: carry[0] > 0, halve, (x, jnp.zeros(2), 0), **options)[1][
            1
        ]

    def total(x):
        return _loop.scan(lambda x, _: (jax.vmap(quarter)(x), None), x, jnp.arange(2))[0].sum()

    assert_allclose(jax.jit(jax.grad(total))(jnp.array([1.0, -1.0])), [1 / 16, 0])
