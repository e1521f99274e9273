"""Joint Metropolis-Hastings draws from a proposal, which need its density at the chain's own state."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from smcjax.model._target import BoundModel
from smcjax.proposals._base import density_of, has_density
from smcjax.proposals._custom import Custom
from tests.reference import assert_mean_close, keys

EDH, LEDH, Laplace, Linearised = (
    sj.proposals.EDH,
    sj.proposals.LEDH,
    sj.proposals.Laplace,
    sj.proposals.Linearised,
)
COUNTS = np.array([1.0, 0.0])
GRID = np.linspace(-12, 6, 1501)


class Counts(sj.Model):
    """Small counts skew the posterior, and the noise follows the parent, so each has a flow of its own."""

    def initial(self):
        return sj.Normal(1.0, 1.5)

    def transition(self, x, u):
        return sj.Normal(1 + 0.8 * x, 1 + 0.6 * jnp.tanh(x))

    def observation(self, x, u):
        return sj.Poisson(jnp.exp(x))


class Wide(sj.proposals.Proposal):
    """A subclass with `propose` and `log_ratio`. The two disagree unless `power` is 1."""

    power: jax.Array

    def propose(self, target, key, parents, log_weights):
        children = 2 * jax.random.normal(key, parents.shape)
        return sj.proposals.Proposed(children, jax.vmap(self.exact, (None, 0, 0))(target, parents, children))

    def log_ratio(self, target, parent, child):
        return self.power * self.exact(target, parent, child)

    def exact(self, target, parent, child):
        return target.prior(parent).log_prob(child) - sj.Normal(0.0, 2.0).log_prob(child)


def by_quadrature():
    """The first three moments of the filter at both steps, as (2, 3)."""
    first = stats.norm.pdf(GRID, 1, 1.5) * stats.poisson.pmf(COUNTS[0], np.exp(GRID))
    moves = stats.norm.pdf(GRID[:, None], 1 + 0.8 * GRID, 1 + 0.6 * np.tanh(GRID))
    second = moves @ first * stats.poisson.pmf(COUNTS[1], np.exp(GRID))
    return np.array([[np.average(GRID**k, weights=at) for k in (1, 2, 3)] for at in (first, second)])


def run_chains(proposal, **options):
    """The same moments from 40 runs, and the least rate at which joint draws were accepted."""
    method = sj.SequentialMCMC(2000, proposal=proposal, kernel=sj.kernels.RandomWalk(step_size=1), **options)
    results = [sj.filter(Counts(), COUNTS, method, key=key, history=True) for key in keys(40)]
    samples = np.array([result.history.particles for result in results])
    moments = np.stack([np.mean(samples**k, axis=-1) for k in (1, 2, 3)], axis=-1)
    return moments, np.min([result.diagnostics["joint_acceptance"] for result in results])


@pytest.mark.slow
@pytest.mark.exhaustive(but=["EDH"])
@pytest.mark.parametrize(
    ("proposal", "options"),
    [
        (EDH(), {"num_chains": 1, "ancestor_move": "alone", "look_ahead": sj.proposals.mean_look_ahead}),
        (LEDH(num_steps=2), {"num_chains": 10, "ancestor_move": "alone"}),
    ],
    ids=["EDH", "LEDH"],
)
def test_joint_draws_leave_a_skewed_posterior_invariant(proposal, options):
    moments, acceptance = run_chains(proposal, **options)
    assert acceptance > 0.05
    assert_mean_close(moments, by_quadrature())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_wrong_ratio_at_the_chains_own_state_is_caught():
    right, wrong = (run_chains(Wide(jnp.array(power)), num_chains=1)[0] for power in (1.0, 0.8))
    assert_mean_close(right, by_quadrature())
    with pytest.raises(AssertionError):
        assert_mean_close(wrong, by_quadrature())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_proposal_with_no_density_only_starts_the_chains():
    class Undisclosed(sj.proposals.Proposal):
        def propose(self, *arguments):
            return Wide(jnp.ones(())).propose(*arguments)

    moments, acceptance = run_chains(Undisclosed(), num_chains=10, ancestor_move="alone")
    assert acceptance == 0
    assert_mean_close(moments, by_quadrature())


class Curved(sj.Model):
    """Three correlated entries, seen through two curved readings."""

    law: str = eqx.field(static=True, default="Gaussian")

    def initial(self):
        return sj.Normal(jnp.zeros(3), 1.0)

    def transition(self, x, u):
        mean, shape = 5 + jnp.sin(x), jnp.array([[2.0, 0.9, 0.1], [0.9, 1.0, -0.3], [0.1, -0.3, 0.7]])
        if self.law == "angles":
            return sj.WrappedNormal(mean, jnp.array([0.5, 0.0, 2.0]))
        if self.law == "heavy":
            return sj.StudentT(7.0, mean, jnp.diagonal(shape))
        return sj.MultivariateNormal(mean, shape * (1 + x[0] ** 2 / 4))

    def observation(self, x, u):
        return sj.Normal(jnp.sin(x[:2]) + jnp.cos(x[1:]), 0.5)


def later_step(model):
    target = BoundModel(model, None).at(jnp.int32(1), jnp.array([0.3, -0.5]), None)
    return dataclasses.replace(target, _is_branched=True)


@pytest.mark.slow
@pytest.mark.exhaustive(
    but=[
        "proposal0-Gaussian-False",
        "proposal1-heavy-False",
        "proposal2-Gaussian-True",
        "proposal3-angles-True",
        "proposal5-Gaussian-False",
    ]
)
@pytest.mark.parametrize(
    ("proposal", "law", "knows_noise"),
    [
        (EDH(), "Gaussian", False),
        (EDH(), "heavy", False),
        (LEDH(), "Gaussian", True),
        (Linearised(), "angles", True),
        (Laplace(sampled=[1], prior_fraction=0.2), "angles", True),
        (Custom(lambda model, x, y, u: sj.Normal(5 + x, 2.0)), "Gaussian", False),
    ],
)
def test_the_density_at_a_draw_is_the_one_that_it_came_with(proposal, law, knows_noise):
    @jax.jit
    def both(parents, key):
        target, log_weights = later_step(Curved(law)), jnp.zeros(10)
        fixed = proposal._fixed_by(target, parents, jnp.log(jnp.arange(1, 31) / 465))
        drawn = fixed.propose(target, key, parents[:10], log_weights)
        density = density_of(fixed, target, knows_noise=knows_noise)
        return drawn.log_ratios, density(parents[:10], drawn.particles, drawn.noise if knows_noise else None)

    drawn, again = both(np.random.default_rng(0).normal(size=(30, 3)), jax.random.key(0))
    assert np.std(drawn) > 0.1
    np.testing.assert_allclose(again, drawn, atol=2e-3)


def test_a_density_is_not_inherited_by_other_draws():
    for base in (Linearised, Laplace, EDH):

        class Redrawn(base):
            def propose(self, *arguments):
                raise NotImplementedError

        assert not has_density(Redrawn()._fixed_by(None, None, None))
    assert not has_density(sj.proposals.ModeTracking(sampled=1))


@pytest.mark.parametrize(
    "proposal", [EDH(), Linearised(), Laplace(), Custom(lambda model, x, y, u: sj.Normal(x, 1.0))]
)
def test_an_angle_alone_does_not_give_the_density_of_an_unwrapped_draw(proposal):
    def check(parents):
        target = later_step(Curved("angles"))
        fixed = proposal._fixed_by(target, parents, jnp.zeros(2))
        assert density_of(fixed, target, knows_noise=False) is None

    jax.eval_shape(check, jnp.zeros((2, 3)))
