"""The finite-state filter, against a sum over every path and against statsmodels."""

import dataclasses
import itertools
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import smcjax as sj
from smcjax.filters._smooth import run_smoother
from smcjax.model._series import Series
from smcjax.testing import check_method

KEY, METHOD = jax.random.key(0), sj.FiniteState()


class Herd(sj.Model):
    """Weather with forbidden moves, and a herd that dies at a rate set by the weather and the input."""

    matrix: jax.Array = sj.simplex(default=((0.6, 0.4, 0.0), (0.0, 0.3, 0.7), (0.5, 0.0, 0.5)))
    hardiness: jax.Array = sj.real(default=1.5)
    scale: jax.Array = sj.positive(default=0.9)

    def initial(self):
        return sj.Product({"alive": sj.Binomial(2, 0.8), "weather": sj.Categorical([0.7, 0.3, 0.0])})

    def transition(self, x, u):
        alive = sj.Binomial(x["alive"], logits=self.hardiness + u - 0.5 * x["weather"])
        return sj.Product({"alive": alive, "weather": sj.Categorical(self.matrix[x["weather"]])})

    def observation(self, x, u):
        return sj.Product((sj.Normal(100 + x["weather"] + u, self.scale), sj.Poisson(2.0 * x["alive"])))


Y = (np.array([100.9, 100.2, np.nan, 101.1, 101.6]), np.array([3, np.nan, np.nan, 1, 0]))
U = np.array([0.3, -0.8, 1.2, 0.4, -0.3])


def every_path(length=5, matrix=None, hardiness=1.5, scale=0.9, y=Y):
    matrix = np.asarray(Herd().matrix if matrix is None else matrix, float)
    paths = np.array(list(itertools.product(range(9), repeat=length)))
    (alive, weather), u = np.divmod(paths, 3), U[:length]
    survival = special.expit(hardiness + u[1:] - 0.5 * weather[:, :-1])
    moves = stats.binom.pmf(alive[:, 1:], alive[:, :-1], survival) * matrix[weather[:, :-1], weather[:, 1:]]
    readings = stats.norm.pdf(y[0][:length], 100 + weather + u, scale)
    counts = np.where(np.isnan(y[1][:length]), 1, stats.poisson.pmf(y[1][:length], 2 * alive))
    weights = stats.binom.pmf(alive[:, 0], 2, 0.8) * np.array([0.7, 0.3, 0])[weather[:, 0]]
    weights *= moves.prod(axis=1) * np.nanprod(readings, axis=1) * counts.prod(axis=1)
    shares = weights / weights.sum()
    marginals = np.array([np.bincount(column, shares).reshape(3, 3) for column in paths.T])
    return SimpleNamespace(paths=paths, shares=shares, marginals=marginals, total=np.log(weights.sum()))


@pytest.mark.slow
def test_filtering_is_the_sum_over_every_path():
    result = sj.filter(Herd(), Y, METHOD, inputs=U, history=True)
    exact = [every_path(length) for length in range(1, 6)]
    marginals = np.array([one.marginals[-1] for one in exact])
    assert_allclose(result.diagnostics["probabilities"], marginals, rtol=3e-5)
    assert_allclose(np.cumsum(result.log_likelihood_increments), [one.total for one in exact], rtol=1e-5)
    weather = marginals.sum(axis=1)
    assert_allclose(result.mean["weather"], weather @ [0, 1, 2], rtol=1e-5)
    assert_allclose(result.variance["weather"], weather @ [0, 1, 4] - (weather @ [0, 1, 2]) ** 2, rtol=1e-4)
    quantiles = [(weather.cumsum(axis=1) < level).sum(axis=1) for level in (0.2, 0.9)]
    assert_array_equal(result.history.quantiles([0.2, 0.9])["weather"], quantiles)


@pytest.mark.slow
def test_smoothing_the_best_path_and_draws_of_paths():
    result, exact = sj.smooth(Herd(), Y, METHOD, inputs=U, key=KEY, num_paths=20_000), every_path()
    assert_allclose(result.probabilities, exact.marginals, rtol=3e-5)
    best = 3 * result.most_probable_path["alive"] + result.most_probable_path["weather"]
    assert_array_equal(best, exact.paths[exact.shares.argmax()])
    drawn = np.ravel_multi_index(np.asarray(3 * result.paths["alive"] + result.paths["weather"]), (9,) * 5)
    counts, is_common = np.bincount(drawn, minlength=9**5), exact.shares > 1e-3
    assert not counts[exact.shares == 0].any()
    seen, due = (np.append(one[is_common], one[~is_common].sum()) for one in (counts, 20_000 * exact.shares))
    assert stats.chisquare(seen, due).pvalue > 1e-3


@pytest.mark.slow
def test_the_score_is_finite_at_zeros_and_right():
    score = eqx.filter_grad(sj.log_likelihood)(Herd(), Y, METHOD, inputs=U)
    assert np.isfinite(score.matrix).all()
    direction = np.array([[1, -1, 0], [0, 2, -2], [-1, 0, 1]])
    for name, change in (("hardiness", 1), ("scale", 1), ("matrix", direction)):
        centre = np.asarray(getattr(Herd(), name), float)
        above, below = (every_path(**{name: centre + step * change}).total for step in (1e-5, -1e-5))
        assert_allclose(np.sum(getattr(score, name) * change), (above - below) / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_a_panel_is_smoothed_series_by_series():
    lengths = (3, 1, 5)
    panel = [tuple(part[:length] for part in Y) for length in lengths]
    results = sj.smooth(Herd(), sj.Panel(panel), METHOD, inputs=[U[:length] for length in lengths])
    for result, exact in zip(results, map(every_path, lengths), strict=True):
        assert_allclose(result.probabilities, exact.marginals, rtol=3e-5)
        assert_allclose(result.log_likelihood, exact.total, rtol=1e-5)
        best = 3 * result.most_probable_path["alive"] + result.most_probable_path["weather"]
        assert_array_equal(best, exact.paths[exact.shares.argmax()])


@pytest.mark.slow
def test_a_saved_state_resumes_and_forecasts(tmp_path):
    early = sj.filter(Herd(), tuple(part[:2] for part in Y), METHOD, inputs=U[:2])
    sj.save(tmp_path / "state", early.state)
    state = sj.load(tmp_path / "state", METHOD.init(Herd()))
    late = sj.filter(Herd(), tuple(part[2:] for part in Y), METHOD, inputs=U[2:], state=state)
    assert_allclose(late.log_likelihood, every_path().total, rtol=1e-5)
    states, _ = sj.forecast(Herd(), state, 1, key=KEY, inputs=U[2:3], num_samples=20_000)
    shares = np.bincount(3 * states["alive"][0] + states["weather"][0], minlength=9) / 20_000
    exact = every_path(3).marginals[2].ravel()
    assert np.all(np.abs(shares - exact) <= 4 * np.sqrt(exact * (1 - exact) / 20_000))


def test_an_impossible_observation_is_reported_and_skipped():
    y = (np.where(np.arange(5) == 1, np.nan, Y[0]), np.array([3, -1, np.nan, 1, 0]))
    result = sj.filter(Herd(), y, METHOD, inputs=U, history=True)
    assert (result.failed_at, result.log_likelihood) == (1, -np.inf)
    assert_allclose(result.state.probabilities, every_path(y=(y[0], Y[1])).marginals[-1], rtol=3e-5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_keeps_the_promises_of_a_method():
    check_method(METHOD, model=Herd(), observations=Y, inputs=U, exact=METHOD, gradient=True)
    check_method(sj.ParticleFilter(2000), model=Herd(), observations=Y, inputs=U, exact=METHOD, gradient=True)


class Switching(sj.Model):
    matrix: jax.Array = sj.simplex()
    means: jax.Array = sj.real()
    variances: jax.Array = sj.positive()

    def initial(self):
        count = len(self.matrix)
        return sj.Categorical(jnp.linalg.solve((jnp.eye(count) - self.matrix + 1).T, jnp.ones(count)))

    def transition(self, x, u):
        return sj.Categorical(self.matrix[x])

    def observation(self, x, u):
        return sj.Normal(self.means[x], jnp.sqrt(self.variances[x]))


class Unchanging(Switching):
    def initial(self):
        return sj.Categorical([0.5, 0.5])


def test_a_state_comes_back_from_far_below_the_least_float():
    model, y = Unchanging(np.eye(2), [0, 10], [1, 1]), np.repeat([0.0, 10.0, 5.125], [40, 40, 1])
    result, totals = sj.smooth(model, y, METHOD), stats.norm.logpdf(y[:, None], [0, 10]).sum(axis=0)
    assert_allclose(result.log_likelihood, special.logsumexp(totals, b=0.5), rtol=1e-6)
    assert_allclose(result.probabilities, np.tile(special.softmax(totals), (81, 1)), atol=1e-3)
    assert_array_equal(result.most_probable_path, 1)


def test_the_best_path_is_not_that_of_the_best_states():
    class Forking(Switching):
        def initial(self):
            return sj.Categorical([0.4, 0.3, 0.3])

    model = Forking([[1, 0, 0], [0, 0.1, 0.9], [0, 0.2, 0.8]], np.zeros(3), np.ones(3))
    result = sj.smooth(model, [0.0, 0.0], METHOD)
    assert_array_equal(result.probabilities.argmax(axis=1), [0, 2])
    assert_array_equal(result.most_probable_path, [0, 0])


@pytest.fixture(scope="module")
def growth():
    api = pytest.importorskip("statsmodels.api")
    y = 100 * np.diff(np.log(api.datasets.macrodata.load_pandas().data["realgdp"].to_numpy()))
    return y, api.tsa.MarkovRegression(y, 2, switching_variance=True).fit(gtol=1e-9)


def as_statsmodels(model):
    return np.concatenate([model.matrix[:, 0], model.means, model.variances])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_agrees_with_statsmodels_on_us_growth(growth, float64):
    y, theirs = growth
    leaving, means, variances = theirs.params.reshape(3, 2)
    model = Switching(np.column_stack([leaving, 1 - leaving]), means, variances)
    assert_allclose(sj.smooth(model, y, METHOD).probabilities, theirs.smoothed_marginal_probabilities, 1e-9)
    start = Switching([[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5], np.where(variances > variances.mean(), 2, 0.5))
    fit = sj.fit(start, y, METHOD)
    assert_allclose(fit.log_likelihood, theirs.llf, atol=1e-5)
    assert_allclose((as_statsmodels(fit.model) - theirs.params) / theirs.bse, 0, atol=5e-3)
    assert_allclose(as_statsmodels(fit.standard_error), theirs.bse, rtol=5e-3)


@pytest.mark.slow
def test_the_weighted_pairs_are_the_smoothed_law_of_each_move():
    _, found = eqx.filter_jit(run_smoother)(Herd(), METHOD, Series._read(Herd(), Y, U), None, None)
    (before, after), exact = (3 * x["alive"] + x["weather"] for x in found.pairs), every_path()
    assert_allclose(np.bincount(after[0], found.pair_weights[0], 9), exact.marginals[0].ravel(), rtol=3e-5)
    for step in range(1, 5):
        wanted = np.bincount(9 * exact.paths[:, step - 1] + exact.paths[:, step], exact.shares)
        moves = 9 * before[step] + after[step]
        assert_allclose(np.bincount(moves, found.pair_weights[step], 81), wanted, rtol=3e-5)
        assert np.all(wanted[moves] > 0)


@pytest.mark.slow
def test_em_climbs_to_the_maximum_of_statsmodels(growth):
    y, theirs = growth
    start = Switching([[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5], [0.5, 2])
    fit = sj.fit(start, y, METHOD, optimizer=sj.EM(), standard_errors=False)
    assert fit.converged
    assert np.diff(fit.trace.log_likelihood).min() > -1e-3
    assert_allclose(fit.log_likelihood, theirs.llf, atol=0.01)


class Counts(sj.Model):
    first: object = eqx.field(static=True, default=lambda: sj.Binomial(1, 0.5))
    later: object = eqx.field(static=True, default=lambda x: sj.Binomial(3, 0.01))

    def initial(self):
        return self.first()

    def transition(self, x, u):
        return self.later(x)

    def observation(self, x, u):
        return sj.Normal(jnp.sum(x), 1.0)


def test_num_values_widens_the_state():
    mixture = stats.binom.pmf(range(4), [[1], [3]], [[0.5], [0.01]]) * stats.norm.pdf([[1], [4]], range(4))
    found = sj.log_likelihood(Counts(), [1, 4], sj.FiniteState(num_values=4))
    assert_allclose(found, np.log(mixture.sum(axis=1)).sum(), rtol=1e-5)


@pytest.mark.slow
def test_the_model_need_not_be_valid_at_states_that_cannot_occur():
    class Seats(Counts):
        share: jax.Array = sj.interval(0, 1, default=0.3)

        def initial(self):
            return sj.Binomial(jnp.ones(2), jnp.array([0.0, 1.0]))

        def transition(self, x, u):
            return sj.Binomial(x[::-1], 1 - self.share * jnp.sqrt(self.share * (1.5 - x.sum())))

    def exact(share):
        lost = share * jnp.sqrt(share / 2)
        return stats.norm.logpdf(0) + jnp.log(lost * stats.norm.pdf(2) + (1 - lost) * stats.norm.pdf(1))

    value, score = eqx.filter_value_and_grad(sj.log_likelihood)(Seats(), [1, 2], METHOD)
    assert_allclose([value, score.share], jax.value_and_grad(exact)(0.3), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first": lambda: sj.Normal(0.0, 1.0)}, "needs a state of integers"),
        ({"first": lambda: sj.Poisson(1.0)}, "cannot list the values of the Poisson"),
        ({}, r"At step 1, Counts.transition can give a value .* from 0 to \[1\]"),
        ({"later": lambda x: sj.Poisson(1.0)}, "has not listed"),
        ({"later": lambda x: sj.Categorical([0.5, 0.5, 1e-6])}, "has not listed"),
        ({"later": lambda x: sj.Binomial(1, 2.0 * x)}, "transition gave NaN at step 1"),
        ({"first": lambda: sj.Binomial(jnp.ones(40), 0.5)}, "1,099,511,627,776 values"),
    ],
)
def test_a_state_that_cannot_be_listed_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        sj.filter(dataclasses.replace(Counts(), **changes), [1.0, 2.0], METHOD)


def test_a_traced_count_is_refused():
    class Sized(Counts):
        size: jax.Array = eqx.field(default_factory=lambda: jnp.array(3))

        def initial(self):
            return sj.Binomial(self.size, 0.5)

    with pytest.raises(TypeError, match=r"num_values=count \+ 1"):
        METHOD.init(Sized())
