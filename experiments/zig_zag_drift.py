"""Han and Nakamura's acceptance rates, from their Algorithm 4 with the drift as printed and as corrected.

The algorithm is written out, since the library has only the correct drift and starts from weighted draws.
"""

from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from experiments._sensor_grid import Trials, map_trials, simulate_trials
from smcjax import kernels

DRIFTS = ("no flow", "printed", "corrected")
# The joint draw's published rate, for SmHMC and for SmHMC(EDH).
PUBLISHED = {
    "Gaussian, d = 64, variance 1": {"no flow": 0.0033, "printed": 0.0024},
    "Gaussian, d = 64, variance 2": {"no flow": 0.0038, "printed": 0.0023},
    "Gaussian, d = 144, variance 1": {"no flow": 0.0029, "printed": 0.0024},
    "Gaussian, d = 144, variance 2": {"no flow": 0.0027, "printed": 0.0022},
    "skewed t, d = 144": {"printed": 0.05},
    "skewed t, d = 400": {"printed": 0.02},
}
# Li and Coates' 29 steps of pseudo-time, each 1.2 times as long as the last.
_LENGTHS = 1.2 ** np.arange(29) / np.sum(1.2 ** np.arange(29))


class Flow(NamedTuple):
    """The map x = C eta + D of equation 12. The drift changes only D."""

    matrix: Array
    shift: Array

    def __call__(self, eta: Array) -> Array:
        return self.matrix @ eta + self.shift


def linearise(model: Any, point: Array) -> tuple[Array, Array, Array]:
    """The diagonals of H and R, and the offset e. Each sensor reads its own entry of the state."""
    mean, slopes = jax.jvp(lambda x: model.observation(x, None).mean, (point,), (jnp.ones_like(point),))
    return slopes, jnp.diagonal(model.observation(point, None).covariance), mean - slopes * point


def build_flow(model: Any, y: Array, start: Array, covariance: Array, drift: Array) -> Flow:
    """Algorithm 3, with the drift whose place in `DRIFTS` is given."""

    def advance(flow: Flow, row: tuple[Array, Array]) -> tuple[Flow, None]:
        time, length = row
        slopes, noise, offset = linearise(model, flow(start))
        cross = covariance * slopes  # P H'
        innovation = time * slopes[:, None] * cross + jnp.diag(noise)
        a = -jax.scipy.linalg.solve(innovation, cross.T, assume_a="pos").T * slopes / 2

        def gain(residual: Array) -> Array:
            """(I + lambda A) P H' R^-1 times a vector."""
            pull = cross @ (residual / noise)
            return pull + time * a @ pull

        # The misprint is one bracket: the gain multiplies the term A start too.
        printed, corrected = gain(y - offset + a @ start), gain(y - offset) + a @ start
        inner = jnp.where(drift == DRIFTS.index("printed"), printed, corrected)
        b = inner + 2 * time * a @ inner
        return Flow(flow.matrix + length * a @ flow.matrix, flow.shift + length * (a @ flow.shift + b)), None

    identity = Flow(jnp.eye(len(start)), jnp.zeros_like(start))
    rows = jnp.cumsum(_LENGTHS), jnp.asarray(_LENGTHS)
    return lax.cond(
        drift == DRIFTS.index("no flow"), lambda: identity, lambda: lax.scan(advance, identity, rows)[0]
    )


def run_chain(
    model: Any, innovation: sj.Distribution, y: Array, parents: Array, drift: Array, key: Array
) -> tuple[Array, Array]:
    """One step of Algorithm 4: every sweep's state, and its three probabilities of acceptance.

    The chain starts at a joint draw, and its burn-in is a tenth of its samples.
    """
    count, size = parents.shape
    num_sweeps = count + count // 10
    locations, covariance = model.persistence * parents, innovation.covariance
    start = locations.mean(axis=0) + innovation.mean
    flow = build_flow(model, y, start, covariance, drift)
    inverse = jnp.linalg.inv(flow.matrix)

    def log_prior(ancestor: Array, x: Array) -> Array:
        return innovation.log_prob(x - locations[ancestor])

    def log_target(ancestor: Array, x: Array) -> Array:
        return log_prior(ancestor, x) + model.observation(x, None).log_prob(y)

    def log_weight(ancestor: Array, x: Array) -> Array:
        """Equation 14 is a ratio of two of these."""
        return log_target(ancestor, x) - log_prior(ancestor, inverse @ (x - flow.shift))

    # The metric is equation 26, or equation 29 held at the state that is expected before y.
    slopes, noise, _ = linearise(model, start)
    metric = jnp.linalg.inv(covariance) + jnp.diag(slopes**2 / noise)
    preconditioner, kernel = kernels.Preconditioner.of(jnp.linalg.cholesky(metric)), kernels.HMC()

    ancestor_key, noise_key, uniform_key, kernel_key = jax.random.split(key, 4)
    drawn, others = jax.random.randint(ancestor_key, (2, num_sweeps + 1), 0, count)
    etas = locations[drawn] + jax.vmap(innovation.sample)(jax.random.split(noise_key, num_sweeps + 1))
    states = jax.vmap(flow)(etas)
    uniforms = jax.random.uniform(uniform_key, (num_sweeps + 1, 2))
    rows = drawn, states, jax.vmap(log_weight)(drawn, states), others, uniforms

    def sweep(carry: tuple[Array, Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (ancestor, x, step_size), (new_ancestor, new_x, new_weight, other, uniform, key) = carry, row
        joint = _acceptance(new_weight - log_weight(ancestor, x))
        ancestor, x = (
            jnp.where(uniform[0] < joint, new_ancestor, ancestor),
            jnp.where(uniform[0] < joint, new_x, x),
        )

        alone = _acceptance(log_prior(other, x) - log_prior(ancestor, x))
        ancestor = jnp.where(uniform[1] < alone, other, ancestor)

        density = kernels.Density(lambda x: log_target(ancestor, x))
        chain, info = kernel.transition(key, density, kernel.evaluate(density, x), step_size, preconditioner)
        return (ancestor, chain.position, step_size), (
            chain.position,
            jnp.stack([joint, alone, info.acceptance]),
        )

    first = drawn[0], states[0], jnp.asarray(kernel.initial_step_size(size))
    return lax.scan(sweep, first, (*(leaf[1:] for leaf in rows), jax.random.split(kernel_key, num_sweeps)))[1]


def _acceptance(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


@eqx.filter_jit
def measure(model: Any, trials: Trials, drift: Array, num_samples: int, batch_size: int) -> dict[str, Array]:
    """Each trial's error and rates. The rates leave out the first step, which has no ancestor."""
    innovation = model.initial()  # on both fields, the law of a step from 0

    def one(trial: Trials) -> dict[str, Array]:
        def step(parents: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            states, rates = run_chain(model, innovation, row[0], parents, drift, row[1])
            return states[-num_samples:], (states[-num_samples:].mean(axis=0), rates)

        rows = trial.observations, jax.random.split(jax.random.fold_in(trial.keys, 1), len(trial.states))
        _, (means, rates) = lax.scan(step, jnp.zeros((num_samples, trial.states.shape[1])), rows)
        joint, ancestor, kernel = rates[1:].mean(axis=0).T
        return {
            "joint_acceptance": joint.mean(),
            "joint_acceptance_after_burn_in": joint[-num_samples:].mean(),
            "ancestor_acceptance": ancestor.mean(),
            "acceptance": kernel.mean(),
            "mse": jnp.mean((means - trial.states) ** 2),
        }

    with jax.default_matmul_precision("highest"):
        return map_trials(one, trials, batch_size)


def draw(summary: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(7.5, 1.3 + 0.4 * len(summary)), layout="constrained")
    axis = figure.subplots()
    for index, drift in enumerate(DRIFTS):
        cells, places = (
            [scene[drift] for scene in summary.values()],
            np.arange(len(summary)) + (index - 1) / 5,
        )
        rates = [cell["joint_acceptance"]["mean"] for cell in cells]
        (dots,) = axis.semilogx(rates, places, "o", markersize=5, label=drift)
        axis.plot([cell["published"] or np.nan for cell in cells], places, "x", color=dots.get_color())
    axis.set(xlabel="acceptance of the joint draw (crosses: published)")
    axis.set_yticks(range(len(summary)), list(summary))
    axis.invert_yaxis()
    axis.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=90)


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    gaussian, skewed_t = settings["gaussian"], settings["skewed_t"]
    scenes = {
        f"Gaussian, d = {size}, variance {variance}": (
            sj.models.GaussianField.on_grid(size, observation_variance=variance),
            gaussian,
        )
        for size in gaussian["sensors"]
        for variance in gaussian["noise_variances"]
    } | {
        f"skewed t, d = {size}": (sj.models.SkewedTField.on_grid(size), skewed_t)
        for size in skewed_t["sensors"]
    }

    summary: dict[str, Any] = {}
    for scene, (model, part) in scenes.items():
        trials = simulate_trials(model, settings["num_steps"], part["trials"])
        for index, drift in enumerate(DRIFTS):
            found = measure(model, trials, jnp.asarray(index), part["num_samples"], settings["batch_size"])
            cell = {name: mean_and_error(values) for name, values in found.items()}
            summary.setdefault(scene, {})[drift] = cell | {"published": PUBLISHED.get(scene, {}).get(drift)}
            print(
                f"{scene}, {drift}: joint draws accepted {cell['joint_acceptance']['mean']:.4f}", flush=True
            )
    draw(summary, out / "zig-zag-drift.png")
    return summary


if __name__ == "__main__":
    run(experiment)
