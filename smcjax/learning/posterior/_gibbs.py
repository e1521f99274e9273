"""Particle Gibbs: a path given the parameters by conditional SMC, then the parameters given the path."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._dependence import depends_on
from smcjax._numerics.cpu import filter_jit
from smcjax.filters.particle._conditional import conditional_smc, log_joint
from smcjax.filters.particle._filter import require_plain
from smcjax.learning.posterior._adaptation import Steps
from smcjax.learning.posterior._bayes import Inference, Point, Sampler, Transition, metropolis
from smcjax.model import _layout

__all__ = ["ParticleGibbs"]

_NAME = "sj.ParticleGibbs"


class ParticleGibbs(Sampler):
    """Particle Gibbs with ancestor sampling (PGAS; Lindsten, Jordan and Schön 2014, Algorithm 2).

    As the `sampler` of `sj.sample_posterior`, it draws state paths by conditional SMC, in turn with the
    parameters. It is exact with 2 particles or more; 10 to 100 are usually enough. It mixes slowly for a
    parameter that the path pins down, such as a small state noise.

    It needs a transition density, and a plain `sj.ParticleFilter(n)`, of which it takes the particle count
    and the proposal (not a flow).

    Args:
        ancestor_sampling: Without it, the paths degenerate: the early states of a long series hardly ever
            change.
        num_sweeps: How many sweeps of random-walk Metropolis over the parameters, one at a time, follow each
            new path.
    """

    ancestor_sampling: bool = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)

    def __init__(self, *, ancestor_sampling: bool = True, num_sweeps: int = 5) -> None:
        self.ancestor_sampling = bool(ancestor_sampling)
        self.num_sweeps = check_count("num_sweeps", num_sweeps)

    def start(self, inference: Inference, position: Array, num_chains: int) -> tuple[Point, Steps]:
        check_count(
            "For sj.ParticleGibbs, num_particles", require_plain(inference.method, _NAME).num_particles, 2
        )
        model = inference.template
        layout = _layout.state_layout(model)
        has_density = _has_densities(inference, position)
        if is_concrete(has_density) and not has_density:
            raise ValueError(
                f"sj.ParticleGibbs needs the density of a path, and {type(model).__name__} has none: its "
                "transition or initial law is a simulator, or has an sj.Deterministic part or noise of "
                "deficient rank. "
                "Use the default sampler, sj.MarginalMetropolis()."
            )
        path = _trees.zeros(layout, (inference.num_rows,))
        return Point(position, _trees.as_float(-jnp.inf), path=path), Steps.around(position)

    def step(
        self,
        inference: Inference,
        key: Array,
        points: Point,
        tuning: Steps,
        iteration: Array,
        num_warmup: Array,
    ) -> Transition:
        num_chains, size = points.position.shape
        chains, series, method = (
            jnp.arange(num_chains),
            inference.series,
            require_plain(inference.method, _NAME),
        )
        path_key, sweep_key = _random.split(key)
        initial = _initial_varies(inference, points.position[0])

        def log_density(position: Array, path: PyTree) -> Array:
            joint = log_joint(inference.model(position), series, path, initial=initial)
            return joint + inference.log_prior(position)

        def renew_path(chain: Array, point: Point) -> Point:
            path = conditional_smc(
                inference.model(point.position),
                method,
                series,
                point.path,
                _random.fold_in(path_key, chain),
                ancestor_sampling=self.ancestor_sampling,
                has_reference=jnp.isfinite(point.log_density),
            )
            value = log_density(point.position, path)
            return Point(point.position, jnp.where(jnp.isfinite(value), value, -jnp.inf), path=path)

        def update(index: Array, sweep: Transition) -> Transition:
            def move(chain: Array, point: Point) -> tuple[Point, Array, Array]:
                step_key, accept_key = _random.split(_random.fold_in(sweep_key, index * num_chains + chain))
                proposed = sweep.tuning.draw(step_key, point.position, index % size)
                allowed, position = inference.screen(proposed, point.position)
                new = jnp.where(allowed, log_density(position, point.path), -jnp.inf)
                accepted, acceptance = metropolis(accept_key, new, point.log_density)
                position, value = _trees.select(accepted, (position, new), point[:2])
                return Point(position, value, path=point.path), acceptance, jnp.isnan(new)

            points, acceptance, invalid = jax.vmap(move)(chains, sweep.points)
            adapted = sweep.tuning.adapt(jnp.full(num_chains, index % size), acceptance, 0.44)
            steps = _trees.select(iteration <= num_warmup, adapted, sweep.tuning)
            total = sweep.acceptance + acceptance / (self.num_sweeps * size)
            return Transition(points, steps, total, sweep.invalid | invalid)

        points = inference.map_filters(renew_path, chains, points)
        sweep = Transition(points, tuning, jnp.zeros(num_chains), jnp.zeros(num_chains, bool))
        return lax.fori_loop(0, jnp.where(iteration == 0, 0, self.num_sweeps * size), update, sweep)


def _initial_varies(inference: Inference, position: Array) -> bool:
    """Whether the initial law depends on a free parameter. If not, it needs no density."""
    return depends_on(
        lambda at: _layout.call(inference.model(at), "initial").sample(jax.random.key(0)), position
    )


@filter_jit
def _has_densities(inference: Inference, position: Array) -> Array:
    initial = _layout.call(inference.template, "initial")
    x, u = initial.sample(jax.random.key(0)), _trees.take(inference.series.inputs, 1)
    transition = _layout.call(inference.template, "transition", x, u)
    needed = [transition, initial] if _initial_varies(inference, position) else [transition]
    return jnp.array([law.has_density for law in needed]).all()
