import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.datasets import nile

import smcjax as sj
from smcjax.learning._space import ParameterSpace
from tests.reference import Autoregression, Drifting, exact_autoregression, exact_gaussian, slope

KEY = jax.random.key(0)
NILE = nile.load().data["volume"].to_numpy()
SERIES = np.convolve(np.random.default_rng(0).normal(size=90), 0.8 ** np.arange(31), "valid")
SERIES += np.random.default_rng(1).normal(size=60)


def exact_nile(variances):
    return exact_gaussian(NILE, 0.0, 1e7, 1, variances[0], 1, variances[1], filtered=False).log_likelihood


def exact_maximum(*series):
    """The maximum over (a, q, r), and its standard errors."""

    def loss(point):
        return -sum(
            exact_gaussian(y, 0.0, 1.0, point[0], point[1], 1, point[2], filtered=False).log_likelihood
            for y in series
        )

    best = minimize(loss, [0.5, 1, 1], bounds=[(-1, 1), (0.01, 9), (0.01, 9)], tol=1e-13)
    hessian = slope(lambda point: slope(loss, point, 1e-3), best.x, 1e-3)
    return best.x, np.sqrt(np.diag(np.linalg.inv(hessian))), -best.fun


@pytest.mark.parametrize("units", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("start", [(1, 1), (1e-3, 1e6), (1e9, 1e9), (1e-20, 1)])
def test_kalman_finds_the_published_nile_values_in_any_units(units, start):
    result = sj.fit(sj.models.LocalLevel(*start, 0, 1e7 * units**2), NILE * units, sj.Kalman())
    assert result.converged
    found = np.array([result.model.state_variance, result.model.observation_variance]) / units**2
    assert_allclose(found, [1469.1, 15099], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_particles_fit_the_nile_to_within_0_05():
    result = sj.fit(sj.models.LocalLevel(1, 1), NILE, sj.ParticleFilter(1000), key=KEY)
    assert result.converged
    assert exact_nile(jax.tree.leaves(result.model)[:2]) > exact_nile([1469.1, 15099]) - 0.05
    # The top is so flat that the exact errors differ by 30% among the points that pass.
    found = np.array(jax.tree.leaves(result.model)[:2], float)
    hessian = slope(lambda at: slope(lambda logs: -exact_nile(np.exp(logs)), at, 1e-3), np.log(found), 1e-3)
    errors = found * np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert_allclose(jax.tree.leaves(result.standard_error)[:2], errors, rtol=0.3)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(0.05), optax.lbfgs(), sj.EM()], ids=["default", "adam", "lbfgs", "em"]
)
@pytest.mark.slow
@pytest.mark.exhaustive(but=["default"])
def test_every_optimiser_finds_the_maximum_of_several_series(optimizer):
    series = [SERIES[:41], SERIES[41:]]
    best, errors, peak = exact_maximum(*series)
    result = sj.fit(Autoregression(0.1, 3, 0.2), series, sj.Kalman(), optimizer=optimizer)
    assert result.converged
    assert_allclose(result.log_likelihood, peak, atol=1e-5)
    assert_allclose(jax.tree.leaves(result.model), best, rtol=3e-3)
    assert_allclose(jax.tree.leaves(result.standard_error), errors, rtol=5e-3)
    assert len(result.trace.parameters["a"]) == len(result.trace.log_likelihood) == result.num_iterations
    if isinstance(optimizer, sj.EM):
        assert np.diff(result.trace.log_likelihood).min() > -1e-9


@pytest.mark.slow
@pytest.mark.exhaustive
def test_particle_em_ends_near_the_maximum():
    result = sj.fit(
        Autoregression(0.1, 3, 0.2),
        SERIES,
        sj.ParticleFilter(500),
        key=KEY,
        optimizer=sj.EM(),
        standard_errors=False,
    )
    assert result.converged
    assert (
        exact_autoregression(SERIES, *jax.tree.leaves(result.model)).log_likelihood
        > exact_maximum(SERIES)[2] - 0.1
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_frozen_parameters_stay_bit_identical_under_jit_and_vmap_too():
    model = Autoregression(1, 0.1, 1)
    fit = jax.jit(jax.vmap(lambda y: sj.fit(model, y, sj.Kalman(), frozen=("a", "q"))))
    result = fit(jnp.array([[1.0, 2, 3], [-1, -2, -3]]))
    assert result.converged.all()
    assert (result.model.q == model.q).all()
    assert (result.model.a == model.a).all()
    assert not result.standard_error.q.any()
    assert_allclose(result.model.r, 0.95, atol=0.02)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_gradient_that_is_not_finite_names_its_step_and_parameter():
    class Rooted(Autoregression):
        def transition(self, x, u):
            # The square root's slope leaks through the `where` once a passes 0.5.
            return sj.Normal(
                (self.a + jnp.where(self.a < 0.5, 0 * jnp.sqrt(0.5 - self.a), 0.0)) * x, jnp.sqrt(self.q)
            )

    with pytest.warns(UserWarning, match=r"At step [1-9]\d* of the fit, the gradient for a was not finite"):
        result = sj.fit(Rooted(0.1), SERIES, sj.Kalman(), optimizer=optax.adam(0.1))
    assert not result.converged
    assert 0.3 < result.model.a < 0.5


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(UserWarning, match="did not converge in 2 iterations"):
        assert not sj.fit(
            sj.models.LocalLevel(1, 1), NILE, sj.Kalman(), max_iterations=2, standard_errors=False
        ).converged
    with pytest.raises(ValueError, match="Did you mean 'state_variance'"):
        sj.fit(sj.models.LocalLevel(1, 1), NILE, sj.Kalman(), frozen=["state_varience"])


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_coordinates_cover_nested_modules_and_have_their_jacobian():
    class Nested(Drifting):
        share: jax.Array = sj.interval(2, 5, default=3)
        layer: eqx.nn.Linear = sj.real(default=eqx.nn.Linear(2, 1, key=KEY))
        fixed: jax.Array = eqx.field(default_factory=lambda: jnp.ones(2))

    model = Nested()
    space = ParameterSpace(model, frozen="layer.bias")
    assert space.names == [
        "damping",
        *["noise"] * 3,
        "sensor_scale",
        "share",
        "layer.weight[0, 0]",
        "layer.weight[0, 1]",
    ]
    point = space.coordinates(model)
    assert eqx.tree_equal(space.model(model, point), model, rtol=1e-12)

    def distinct_entries(point):
        values = space.values(point)
        values["noise"] = values["noise"][np.tril_indices(2)]
        return jnp.concatenate([value.ravel() for value in values.values()])

    assert_allclose(
        space.log_jacobian(point), np.linalg.slogdet(jax.jit(jax.jacfwd(distinct_entries))(point))[1]
    )


def test_a_result_keeps_its_method_and_never_shows_that_of_another():
    class Renamed(sj.Kalman):
        pass

    fit, other = (sj.fit(sj.models.LocalLevel(1, 1), NILE, method) for method in (sj.Kalman(), Renamed()))
    assert type(jax.device_get(fit).method) is sj.Kalman
    assert type(jax.tree.map(jnp.asarray, other).method) is Renamed
    assert jax.tree.structure(fit) == jax.tree.structure(other)
    passed = jax.jit(lambda result: result)
    passed(fit)
    assert type(passed(other).method) is not sj.Kalman


def test_a_fit_that_chooses_its_method_reads_its_data_once():
    class Counted:
        num_reads = 0

        def __array__(self, *_, **__):
            self.num_reads += 1
            return NILE

    named, chosen = Counted(), Counted()
    sj.fit(sj.models.LocalLevel(1, 1), named, sj.Kalman())
    sj.fit(sj.models.LocalLevel(1, 1), chosen)
    assert chosen.num_reads == named.num_reads > 0
