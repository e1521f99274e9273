import dataclasses
import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from statsmodels.tsa.statespace.structural import UnobservedComponents

import smcjax as sj
from smcjax._numerics._names import named_leaves
from smcjax._storage._migrations import migrate
from smcjax.learning._space import ParameterSpace
from smcjax.models import _arma

NILE = np.loadtxt(Path(sj.__file__).parent / "cli/nile.csv", delimiter=",", skiprows=1)[:, 1]
START = sj.models.LocalLevel(1000, 10000, diffuse=True)
Z = 1.959964


@pytest.fixture(scope="module")
def fit():
    return sj.fit(START, NILE, sj.Kalman())


def test_the_nile_summary_is_that_of_statsmodels(fit):
    # It leaves out the first observation, which determines the level.
    peer = UnobservedComponents(NILE, "local level")
    peer.ssm.initialize_approximate_diffuse(1e12)
    theirs = peer.fit(disp=False, method="nm", maxiter=2000, cov_type="approx")
    assert_allclose([fit.log_likelihood, fit.aic, fit.bic], [theirs.llf, theirs.aic, theirs.bic], atol=3e-3)
    frame = fit.summary().to_frame().loc[["observation_variance", "state_variance"]]
    assert_allclose(frame["estimate"], theirs.params, rtol=0.01)
    assert_allclose(frame["standard_error"], theirs.bse, rtol=0.02)
    # Its own interval for the level's variance reaches below zero.
    assert theirs.conf_int()[1, 0] < 0
    ends = theirs.params[:, None] * np.exp(np.outer(theirs.bse / theirs.params, [-Z, Z]))
    assert_allclose(frame[["lower", "upper"]], ends, rtol=0.03)


def test_a_fit_prints_its_summary_and_compiles_nothing(fit, caplog):
    with jax.log_compiles():
        text = repr(fit)
    assert not [record for record in caplog.records if "ompil" in record.message]
    assert text == str(fit.summary())
    for part in (f"{fit.model.state_variance:.5g}", "-632.55", "1269.09", "100, less 1", fit.message):
        assert part in " ".join(text.split())
        assert part in fit._repr_html_()
    assert "Monte Carlo" not in text
    assert "(Monte Carlo error 0.25)" in str(dataclasses.replace(fit, log_likelihood_error=np.float32(0.25)))


def test_gaps_are_not_counted_and_a_boundary_is_marked():
    y = np.where(np.arange(100) % 10 == 3, np.nan, 100 * (-1.0) ** np.arange(100))
    with pytest.warns(sj.ConvergenceWarning):
        fit = sj.fit(START, y, sj.Kalman())
    assert fit.num_observed == 90
    assert fit.bic - fit.aic == pytest.approx(2 * np.log(89) - 4, abs=1e-3)
    summary = fit.summary()
    assert [summary[name]["note"] for name in ("state_variance", "observation_variance")] == ["boundary", ""]
    assert np.isnan(summary["state_variance"]["upper"])
    assert "at the boundary" in " ".join(str(summary).split())


class Many(sj.Model):
    mean: jax.Array = sj.real()
    share: jax.Array = sj.interval(-1, 3)
    ceiling: jax.Array = sj.interval(-np.inf, 2)
    noise: jax.Array = sj.covariance()
    weights: jax.Array = sj.simplex()
    ar: jax.Array = _arma.stationary()
    held: jax.Array = sj.positive(default=7)

    initial = transition = observation = None


def test_each_kind_of_parameter_has_its_interval_inside_its_range(fit):
    model = Many([1, 2], 2, 1, [[2, 1], [1, 3]], [0.5, 0.1, 0.4], [0.9], 7)
    space = ParameterSpace(model, ("mean[1]", "weights[0]", "held"))
    flags = np.zeros(space.size, bool)
    health = dataclasses.replace(fit.health, names=space.names, is_at_boundary=flags, is_undetermined=flags)
    errors = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.5), model)
    fit = dataclasses.replace(
        fit, model=model, standard_error=errors, _space=space, health=health, _is_gradient_broken=flags
    )
    reach = Z * np.array([-0.5, 0.5])
    expected = {
        "mean[0]": 1 + reach,
        "mean[1]": [2, 2],
        "share": -1 + 4 * expit(logit(0.75) + reach / (4 * 0.75 * 0.25)),
        "ceiling": 2 - np.exp(-reach),
        "noise[0, 0]": 2 * np.exp(reach / 2),
        "noise[1, 0]": 1 + reach,
        "noise[1, 1]": 3 * np.exp(reach / 3),
        "weights[0]": [0.5, 0.5],
        "weights[1]": 0.5 * expit(logit(0.2) + reach / (0.5 * 0.2 * 0.8)),
        "weights[2]": 0.5 * expit(logit(0.8) + reach / (0.5 * 0.2 * 0.8)),
        "ar[0]": np.tanh(np.arctanh(0.9) + reach / (1 - 0.81)),
        "held": [7, 7],
    }
    frame = fit.summary().to_frame()
    assert list(frame.index) == list(expected)
    assert_allclose(frame[["lower", "upper"]], list(expected.values()), rtol=1e-4)
    assert list(frame.index[frame["note"] == "frozen"]) == ["mean[1]", "weights[0]", "held"]
    assert fit.aic == pytest.approx(2 * 8 - 2 * fit.log_likelihood)
    assert fit.summary(0.5)["mean[0]"]["upper"] == pytest.approx(1 + 0.5 * 0.67449)


def test_a_fit_without_errors_or_in_a_batch_still_reads(fit):
    bare = dataclasses.replace(fit, standard_error=None)
    assert np.isnan(bare.summary()["state_variance"]["lower"])
    assert "No standard errors" in str(bare)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), fit)
    assert str(batch).splitlines()[-1].split()[:3] == ["[2]", "-632.55", "True"]
    assert_allclose(jax.jit(lambda fit: fit.bic)(batch), [fit.bic] * 3, rtol=1e-6)
    with pytest.raises(ValueError, match="batch of fits"):
        batch.summary()
    with pytest.raises(TypeError, match="Call it outside"):
        jax.eval_shape(lambda fit: fit.summary(), fit)
    with pytest.raises(ValueError, match="level must be"):
        fit.summary(95)
    with pytest.raises(KeyError, match="Did you mean 'state_variance'"):
        fit.summary()["state_varience"]


def test_a_fit_saved_without_its_counts_opens_with_no_bic(fit):
    old = {name: leaf for name, leaf in named_leaves(fit).items() if name not in ("num_observed", "num_flat")}
    values = migrate(old, 2, fit)
    loaded = jax.tree.unflatten(jax.tree.structure(fit), [values[name] for name in named_leaves(fit)])
    assert np.isnan(loaded.bic)
    assert "1269.09" in str(loaded)


@pytest.mark.slow
def test_a_fit_and_a_profile_show_a_bar_and_a_traced_fit_shows_none(fit, capsys):
    again = sj.fit(START, NILE, sj.Kalman(), progress=True)
    assert again.log_likelihood == fit.log_likelihood
    printed = capsys.readouterr()
    assert f"iteration {fit.num_iterations}, log-likelihood -632.55\n" in printed.err
    assert not printed.out
    profile = sj.profile_likelihood(fit.model, NILE, sj.Kalman(), "state_variance", progress=True)
    assert f"fit {len(profile.values)}, " in capsys.readouterr().err
    assert f"{profile.lower:.5g} to {profile.upper:.5g}" in str(profile)
    traced = eqx.filter_eval_shape(
        lambda y: sj.fit(START, y, sj.Kalman(), standard_errors=False, progress=True), jnp.asarray(NILE)
    )
    assert traced.num_observed.dtype == fit.num_observed.dtype
    assert not capsys.readouterr().err


MODEL, Y = sj.models.LocalLevel(1, 1, initial_variance=10), [0.3, 1.9, 1.2, 3.4, np.nan, 2.8]
OPTIONS = {"key": jax.random.key(0), "frozen": "observation_variance"}


def log_prior(model):
    return -model.state_variance


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smcjax.SamplerWarning")
@pytest.mark.parametrize("sampler", [sj.MarginalMetropolis(), sj.ImportanceSampler()])
def test_a_posteriors_summary_is_a_table_and_a_dict(sampler, capsys):
    posterior = sj.sample_posterior(
        MODEL, Y, sj.Kalman(), log_prior, sampler=sampler, progress=True, **OPTIONS
    )
    done, _, total = capsys.readouterr().err.split()[-3:]
    assert done == total
    summary, mean = posterior.summary(), np.mean(np.asarray(posterior.parameters["state_variance"], float))
    assert summary["state_variance"]["mean"] == pytest.approx(mean)
    assert summary == json.loads(json.dumps(summary)) == pickle.loads(pickle.dumps(summary))
    assert jax.tree.map(np.negative, summary)["state_variance"]["mean"] == pytest.approx(-mean)
    assert str(posterior) == str(summary)
    assert str(summary).splitlines()[3].split()[:2] == ["state_variance", f"{mean:.5g}"]
    assert ("log evidence" in str(summary)) == (posterior.log_evidence is not None)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), posterior)
    assert str(batch).splitlines()[-1].split()[::2] == ["[1]", f"{mean:.5g}"]
    apart = {"state_variance": posterior.parameters["state_variance"] + 9 * np.arange(4)[:, None]}
    assert "not converged" in str(dataclasses.replace(posterior, parameters=apart))
    assert "not converged" not in str(posterior)
    assert "cannot be trusted" in str(dataclasses.replace(posterior, pareto_k=np.float32(0.8)))
    assert "cannot be trusted" not in str(dataclasses.replace(posterior, pareto_k=np.float32(0.6)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_running_posterior_is_the_same_with_progress():
    def sample_prior(key):
        return dataclasses.replace(MODEL, state_variance=jax.random.exponential(key))

    reports = []
    plain, reported = (
        sj.smc_squared(
            MODEL, Y, sj.Kalman(), log_prior, sample_prior, num_samples=50, progress=one, **OPTIONS
        )
        for one in (None, lambda *report: reports.append(report))
    )
    assert reports == [(done, 6) for done in range(1, 7)]
    jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-4, atol=1e-5), plain, reported)
    assert f"{plain.mean['state_variance'][-1]:.5g}" in str(plain)
    assert f"log evidence  {plain.log_evidence:.2f}" in str(plain)
