"""Self-localisation with linear sensors, by RML and by EM (Kantas 2009, Figures 7.4 to 7.7)."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, run


def linear_scene(settings: Settings, num_nodes: int, num_steps: int) -> _networks.Scene:
    gain, variance = np.random.default_rng(1).uniform(1, 3, (2, num_steps, num_nodes))
    inputs = {"gain": gain, "variance": variance}
    return _networks.one_target(_networks.PositionSensor, settings["side"], num_nodes, inputs)


def monomials(points: np.ndarray) -> np.ndarray:
    east, north = np.moveaxis(points, -1, 0)
    return np.stack([np.ones_like(east), east, north, east**2, east * north, north**2], axis=-1)


def likelihood_contours(scene: _networks.Scene, axes: Any) -> dict[str, Any]:
    """Figure 7.7: four nodes' log-likelihoods in one leaf's offset, with the others at zero or at the truth.

    As in the thesis, each node holds the target's initial law in its own frame. The first is the leaf's
    neighbour.
    """
    degrees = np.bincount(scene.edges.ravel())
    edge = np.argmin(degrees[scene.edges].min(axis=1))
    neighbour = max(scene.edges[edge], key=lambda node: degrees[node])
    nodes = [neighbour, *(node for node in np.argsort(-degrees, kind="stable") if node != neighbour)][:4]
    incidence = np.eye(len(degrees))[scene.edges[:, 0]] - np.eye(len(degrees))[scene.edges[:, 1]]
    paths = np.vstack([np.zeros(len(scene.edges)), np.linalg.inv(incidence[:, 1:])])

    def log_likelihood(offsets: Array, path: Array, position: Array) -> Array:
        # The library holds the law in node 0's frame, so it moves by the error in this node's place.
        mean = scene.model.initial().mean + jnp.kron(path @ offsets - position, jnp.array([1.0, 0.0]))
        moved = scene._replace(model=eqx.tree_at(lambda model: model.initial_mean, scene.model, mean))
        result = moved.localize(jax.random.key(0), sj.Kalman(), offsets=offsets, learn=False)
        return jnp.asarray(result.log_likelihood)[0]

    # The log-likelihood is quadratic in the offsets, so nine values give all of it.
    reach, truth = 2 * np.abs(scene.offsets).max(), scene.offsets[edge]
    points, fine = (np.stack(np.meshgrid(*[np.linspace(-reach, reach, n)] * 2), axis=-1) for n in (3, 60))
    offsets = np.multiply.outer([0.0, 1.0], np.tile(scene.offsets, (9, 1, 1)))
    offsets[:, :, edge] = points.reshape(9, 2)
    at_nodes = jax.vmap(jax.vmap(log_likelihood, (0, None, None)), (None, 0, 0))
    values = jax.jit(at_nodes)(offsets.reshape(18, -1, 2), paths[nodes], scene.positions[nodes])
    terms = np.asarray(values, float).reshape(-1, 2, 9) @ np.linalg.pinv(monomials(points).reshape(9, 6)).T
    hessians = terms[..., [[3, 4], [4, 5]]] * [[2, 1], [1, 2]]
    peaks = np.linalg.solve(hessians, -terms[..., 1:3, None])[..., 0]

    for panel, node, own, (at_zero, at_truth) in zip(axes, nodes, terms, peaks, strict=True):
        panel.contour(*np.moveaxis(fine, -1, 0), monomials(fine) @ own[0], 10, linewidths=0.6)
        panel.plot(*at_zero, "o", color="tab:blue", label="peak, others zero")
        panel.plot(*at_truth, "o", color="black", fillstyle="none", label="peak, others true")
        panel.plot(*truth, "+", color="tab:red", markersize=12, label="truth")
        panel.set(title=f"Node {node}", aspect="equal")
    axes[0].legend(fontsize="small")
    misses = np.linalg.norm(peaks - truth, axis=-1)
    return {
        "edge_length": np.linalg.norm(truth),
        "peak_from_truth": {"others_zero": misses[:, 0], "others_true": misses[:, 1]},
        "largest_gap_between_nodes": np.linalg.norm(peaks[:, None, 0] - peaks[None, :, 0], axis=-1).max(),
    }


def plot_log_likelihoods(axes: Axes, log_likelihoods: np.ndarray) -> None:
    axes.semilogy(1 + log_likelihoods.max() - log_likelihoods)
    axes.set(title="Every node's log-likelihood", xlabel="iteration", ylabel="1 + gap to the best")


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    figure, axes = _networks.grid(len(settings["num_nodes"]), 4)
    summary: dict[str, Any] = {"published": "all errors converge to zero; no figure is given"}
    for num_nodes, row in zip(settings["num_nodes"], axes, strict=True):
        summary[f"{num_nodes}_nodes"] = found = {}
        stream = linear_scene(settings, num_nodes, settings["rml_steps"])
        for rule in settings["rules"]:
            runs = _networks.run_trials(
                stream, sj.Kalman(), settings, **_networks.step_options(rule, settings)
            )
            found[rule] = _networks.summarise(stream, runs)
            if rule == settings["rules"][0]:
                _networks.plot_errors(row[0], stream, runs, f"RML, {num_nodes} nodes, {rule} steps")
                _networks.plot_map(row[3], stream, runs, "RML")

        batch = linear_scene(settings, num_nodes, settings["em_steps"])
        runs = _networks.run_trials(batch, sj.EM(), settings, max_iterations=settings["max_iterations"])
        assert runs.log_likelihoods is not None
        found["em"] = _networks.summarise(batch, runs)
        found["em"]["largest_fall_of_log_likelihood"] = max(-np.diff(runs.log_likelihoods, axis=1).min(), 0)
        _networks.plot_errors(row[1], batch, runs, "EM", "iteration")
        plot_log_likelihoods(row[2], runs.log_likelihoods[0])
    _networks.save(figure, out / "errors.png")

    figure, (panels,) = _networks.grid(1, 4)
    batch = linear_scene(settings, settings["num_nodes"][0], settings["em_steps"])
    summary["contours"] = likelihood_contours(batch, panels)
    _networks.save(figure, out / "contours.png")
    return summary


if __name__ == "__main__":
    run(experiment)
