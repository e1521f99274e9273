"""The networks, targets and plots that the experiments on Kantas 2009, chapters 6 to 8, share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

import smcjax as sj
from experiments._runner import Settings, mean_and_error

POSITION = (0, 2)
DYNAMICS: dict[str, Any] = {"acceleration_scale": 3**0.5, "time_step": 0.1}  # sections 6.4.1 and 7.5


class PositionSensor(sj.models.ConstantVelocity):
    """Section 7.5: the inputs are each node's gain and noise variance."""

    def transition(self, x: Array, u: Any) -> Any:
        return super().transition(x, None)

    def observation(self, x: Array, u: Any) -> Any:
        return sj.Normal(u["gain"] * x[::2], jnp.sqrt(u["variance"]))


class BearingSensor(PositionSensor):
    """Sections 6.4.2 and 8.7: a filter begins uniformly within 5 of the target, on each axis.

    The state is the target's departure from a straight course, whose points are the input "course". That
    lets each target start at a place of its own.
    """

    def initial(self) -> Any:
        reach = np.array([5.0, 3**0.5, 5.0, 3**0.5])
        return sj.Uniform(-reach, reach)

    def observation(self, x: Array, u: Any) -> Any:
        return sj.models.BearingsOnly(self, u["scale"]).observation(x, -u["course"])


class Scene(NamedTuple):
    """One network, in node 0's frame, and the means to draw a trial's data for it."""

    model: sj.Model
    positions: np.ndarray
    edges: np.ndarray
    new_target: np.ndarray
    simulate: Callable[[Array], tuple[Array, Any]]  # from a key, the observations and the inputs

    @property
    def offsets(self) -> np.ndarray:
        return self.positions[self.edges[:, 0]] - self.positions[self.edges[:, 1]]

    def localize(self, key: Array, method: Any, **options: Any) -> sj.networks.LocalizationResult:
        """One trial. Every method gets the same data from the same key."""
        data_key, method_key = jax.random.split(key)
        observations, inputs = self.simulate(data_key)
        options |= {"position": POSITION, "inputs": inputs, "new_target": self.new_target, "key": method_key}
        return sj.networks.self_localize(self.model, observations, self.edges, method, **options)


class Runs(NamedTuple):
    """The trials of one method, at some of its steps or iterations."""

    steps: np.ndarray
    offsets: np.ndarray  # (trial, step, edge, 2)
    positions: np.ndarray  # (trial, node, 2), at the end
    log_likelihoods: np.ndarray | None  # (trial, iteration, node), for EM


def run_trials(scene: Scene, method: Any, settings: Settings, **options: Any) -> Runs:
    """All the trials in one compiled program, `batch_size` of them at a time under `vmap`."""
    if isinstance(method, sj.EM):
        steps = rows = np.arange(options["max_iterations"] + 1)
    else:
        length = len(scene.new_target)
        steps = np.union1d(np.geomspace(1, length, 100).round(), np.arange(1, 601) * length // 600)
        steps = steps[steps > 0].astype(int)
        rows = steps - 1

    def trial(key: Array) -> tuple[Array, Array, Array | None]:
        result = scene.localize(key, method, **options)
        return result.trace[rows], result.positions, result.diagnostics.get("log_likelihood")

    # Under `vmap` both sides of a branch run, so on a CPU particle filters are faster one at a time.
    batch_size = settings["batch_size"] if settings["batch_size"] > 1 else None
    keys = jax.random.split(jax.random.key(0), settings["num_trials"])
    found = jax.jit(lambda keys: jax.lax.map(trial, keys, batch_size=batch_size))(keys)
    return Runs(steps, *jax.device_get(found))


def random_tree(num_nodes: int, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points in a square about zero, the most central first, and their minimum spanning tree."""
    positions = np.random.default_rng([num_nodes, 0]).uniform(-side / 2, side / 2, (num_nodes, 2))
    positions = positions[np.argsort(np.linalg.norm(positions, axis=1))]
    return positions, np.transpose(minimum_spanning_tree(distance_matrix(positions, positions)).nonzero())


def one_target(kind: type, side: float, num_nodes: int, inputs: Any) -> Scene:
    """A single target that enters from the west, for as many steps as the (time, node) inputs have."""
    positions, edges = random_tree(num_nodes, side)
    positions, num_steps = positions - positions[0], len(jax.tree.leaves(inputs)[0])
    start = {"initial_mean": (-side / 2, side / 5, 0.0, 0.0), "initial_scale": (2.9, 1.0, 2.9, 2.5)}
    model = kind(**DYNAMICS, **start)

    def simulate(key: Array) -> tuple[Array, Any]:
        path_key, noise_key = jax.random.split(key)
        path, _ = sj.simulate(sj.models.ConstantVelocity(**DYNAMICS, **start), num_steps, key=path_key)
        relative = path[:, None] - np.kron(positions, [1.0, 0.0])
        read = jax.vmap(jax.vmap(lambda x, u, key: model.observation(x, u).sample(key)))
        return read(relative, inputs, jax.random.split(noise_key, relative.shape[:2])), inputs

    return Scene(model, positions, edges, np.arange(num_steps) == 0, simulate)


def crossing_targets(settings: Settings, num_nodes: int, num_steps: int, noise: list[float]) -> Scene:
    """Section 8.7: each target starts at a random point of the field's boundary, and heads into the field.

    Each bearing has its own noise level, uniform on the range `noise`. The trials share these levels.
    """
    side, length = settings["side"], settings["steps_per_target"]
    positions, edges = random_tree(num_nodes, side)
    origin, count = positions[0] @ [1, 1j], -(-num_steps // length)
    # The filter's box is centred on the true start, so only the velocity departs from the course at first.
    departure = sj.models.ConstantVelocity(**DYNAMICS, initial_scale=(0.0, 1.0, 0.0, 1.0))

    def target(key: Array) -> tuple[Array, Array]:
        """The straight course and the true path, as complex numbers."""
        place_key, side_key, aim_key, path_key = jax.random.split(key, 4)
        start = side / 2 * (1 + 1j * jax.random.uniform(place_key, minval=-1))
        start *= jax.random.choice(side_key, jnp.array([1, 1j, -1, -1j]))
        heading = jax.lax.complex(*jax.random.uniform(aim_key, (2,), minval=-1)) * side / 4 - start
        course = start - origin + heading / abs(heading) * np.linspace(0, side, length, endpoint=False)
        path, _ = sj.simulate(departure, length, key=path_key)
        return course, course + path[:, 0] + 1j * path[:, 2]

    def simulate(key: Array) -> tuple[Array, Any]:
        # A key for each target and for each step makes a short run the start of a longer one.
        target_key, noise_key = jax.random.split(key)
        courses, paths = jax.vmap(lambda n: target(jax.random.fold_in(target_key, n)))(jnp.arange(count))
        course, path = (points.reshape(-1, 1)[:num_steps] for points in (courses, paths))

        def errors(step: Array) -> tuple[Array, Array]:
            level_key = jax.random.fold_in(jax.random.key(1), step)
            scales = jax.random.uniform(level_key, (num_nodes,), minval=noise[0], maxval=noise[1])
            return scales, scales * jax.random.normal(jax.random.fold_in(noise_key, step), (num_nodes,))

        scales, misreadings = jax.vmap(errors)(jnp.arange(num_steps))
        bearings = jnp.angle(path + origin - positions @ [1, 1j]) + misreadings
        return bearings, {"course": jnp.stack([course.real, course.imag], axis=-1), "scale": scales}

    new_target = np.arange(num_steps) % length == 0
    return Scene(BearingSensor(**DYNAMICS), positions - positions[0], edges, new_target, simulate)


def summarise(scene: Scene, runs: Runs, steps: Any = ()) -> dict[str, Any]:
    """The errors at the end, and under "at" those at the last kept step up to each of `steps`."""

    def over_trials(values: np.ndarray) -> dict[str, Any]:
        return mean_and_error(values) | {"worst": np.abs(values).max()}

    def errors(row: int) -> dict[str, Any]:
        offsets, length = runs.offsets[:, row], np.linalg.norm(scene.offsets, axis=1).mean()
        squares = np.sum((offsets - scene.offsets) ** 2, axis=(1, 2))
        scales = np.sum(offsets * scene.offsets, axis=(1, 2)) / np.sum(scene.offsets**2)
        return {
            "error": over_trials(np.sqrt(squares / len(scene.edges)) / length),
            "scale_error": over_trials(scales - 1),
            "total_squared_error": over_trials(squares) | {"each": squares},
        }

    rows = np.searchsorted(runs.steps, [step for step in steps if step < runs.steps[-1]], "right") - 1
    return errors(-1) | {"at": {str(runs.steps[row]): errors(row) for row in rows}}


def step_options(rule: str, settings: Settings) -> dict[str, Any]:
    """The options of the thesis's "constant" step, or of the library's own "newton" steps."""
    return {"constant": {"step_size": settings["step_size"]}, "newton": {}}[rule]


def plot_errors(axes: Axes, scene: Scene, runs: Runs, title: str, unit: str = "step") -> None:
    """Both coordinates of every edge's error, in the first trial."""
    errors = scene.offsets - runs.offsets[0]
    axes.plot(runs.steps, errors.reshape(len(errors), -1), linewidth=0.6)
    axes.set(title=title, xlabel=unit, ylabel="true less learnt offset")
    axes.locator_params(axis="x", nbins=4)
    # A bearing sensor can stray far in its first steps, which would flatten the rest.
    reach = 1.2 * np.abs(scene.offsets).max()
    axes.set_ylim(-reach, reach)


def plot_map(axes: Axes, scene: Scene, runs: Runs, title: str) -> None:
    """True and learnt positions in the first trial."""
    axes.plot(*scene.positions[scene.edges].T, color="0.8", zorder=0)
    axes.scatter(*scene.positions.T, facecolors="none", edgecolors="black", label="true")
    axes.scatter(*runs.positions[0].T, marker="+", color="tab:red", label="learnt")
    axes.set(title=title, aspect="equal")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2)


def grid(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.8 * columns, 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=70)
