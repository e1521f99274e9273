"""Observer trajectories for tracking by bearings alone: Kantas 2009, Figures 4.1 to 4.5."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run

STEP = 3.0
DRIFT = np.kron(np.eye(2), [[1, STEP], [0, 1]])
PUSH = 0.5 * np.kron(np.eye(2), [[STEP**2 / 2], [STEP]])
START = DRIFT @ [0, 10, 0, 10]
START_FACTOR = np.hstack([DRIFT @ np.diag([30, 2, 30, 2]), PUSH])

# The thesis gives no costs. These are from an independent implementation, with standard errors of 3%.
REFERENCE = {"one fast": 5350, "two fast": 2580, "one slow": 12440, "two slow": 7800}


class SteadyTarget(sj.Model):
    """Nearly constant velocity. It starts, as the observers do, one step before the first bearing."""

    def initial(self) -> sj.MultivariateNormal:
        return sj.MultivariateNormal(START, factor=START_FACTOR)

    def transition(self, x: jax.Array, u: None) -> sj.MultivariateNormal:
        return sj.MultivariateNormal(DRIFT @ x, factor=PUSH)

    def observation(self, x: jax.Array, u: None) -> sj.Normal:
        return sj.Normal(x[::2], 1.0)


def bearings_of(target: str) -> sj.models.BearingsOnly:
    if target == "steady":
        return sj.models.BearingsOnly(SteadyTarget(), 0.05)
    scales = np.linalg.norm(START_FACTOR, axis=1)
    turning = sj.models.JumpMarkovTarget(
        0.5, 1.0, 0.8, START, scales, turn_rates=(0, 0.1, -0.1), time_step=STEP
    )
    return sj.models.BearingsOnly(turning, 0.05)


def observers_of(scenario: str) -> sj.control.Observers:
    count, speed = scenario.split()
    position, gain = {"fast": ([50, -250], 3.0), "slow": ([250, -250], 0.5)}[speed]
    positions = [position] * {"one": 1, "two": 2}[count]
    return sj.control.Observers(positions, max_acceleration=gain * np.pi / 2, time_step=STEP)


def plan(
    model: sj.models.BearingsOnly, observers: Any, controls: Any, size: int, **options: Any
) -> sj.control.Plan:
    method = sj.ParticleFilter(size)
    return sj.control.schedule(
        model, controls, method=method, quantity=model.position, to_actions=observers, **options
    )


def at_rest(observers: sj.control.Observers, settings: Settings) -> np.ndarray:
    return np.zeros((settings["horizon"], *observers.position.shape))


def draw_scene(axis: Axes, title: str, clouds: Any, observers: sj.control.Observers, path: Any) -> None:
    """Clouds of positions, (T, N, 2), and the observers' (T, P, 2) path, coloured alike by step."""
    path = np.concatenate([observers.position[None], path])
    axis.plot(path[..., 0], path[..., 1], "k-", linewidth=1)
    for step, cloud in enumerate(np.asarray(clouds)):
        axis.scatter(*cloud.T, s=2, color=f"C{step}", alpha=0.4)
        axis.scatter(*path[step + 1].T, s=25, color=f"C{step}", edgecolor="k", zorder=3)
    axis.set_title(title)
    axis.set_aspect("equal", adjustable="datalim")


def open_loop(settings: Settings, key: jax.Array, scenes: list[Axes], out: Path) -> dict[str, Any]:
    model, size = bearings_of(settings["target"]), settings["num_particles"]
    plan_key, judge_key, cloud_key = jax.random.split(key, 3)
    start = sj.ParticleFilter(1).init(model.target)
    states, _ = sj.forecast(model.target, start, settings["horizon"], key=cloud_key, num_samples=200)
    clouds = jax.vmap(jax.vmap(model.position))(states)
    figure, summary = Figure(figsize=(12, 3.5), layout="constrained"), {}
    costs, *coordinates = figure.subplots(1, 3)
    for name, scene in zip(settings["scenarios"], scenes, strict=False):
        observers = observers_of(name)
        found = plan(model, observers, at_rest(observers, settings), size, key=plan_key, **settings["plan"])
        summary[name] = {"reference": REFERENCE[name], "converged": found.converged}
        for label, controls in (("at_rest", 0 * found.controls), ("planned", found.controls)):
            judged = plan(model, observers, controls, size, key=judge_key, **settings["judge"])
            summary[name][label] = {"variance": judged.cost, **judged.diagnostics}
        draw_scene(scene, f"{name}, open loop", clouds, observers, found.actions)
        costs.plot(found.trace["cost"], label=name)
    paths = jax.vmap(observers)(found.trace["controls"])
    for index, axis in enumerate(coordinates):
        axis.plot(paths[..., index].reshape(len(paths), -1))
        axis.set(xlabel="iteration", title=f"Figure 4.4: {name}, {'xy'[index]} at each step")
    costs.set(xlabel="iteration", title="Figure 4.3: cost")
    costs.legend()
    figure.savefig(out / "convergence.png", dpi=100)
    return summary


def total_variance(gradients: jax.Array) -> dict[str, Any]:
    rows = np.asarray(gradients, float).reshape(len(gradients), -1)
    return mean_and_error(np.sum((rows - rows.mean(axis=0)) ** 2, axis=1))


def gradient_noise(settings: Settings, key: jax.Array, out: Path) -> dict[str, Any]:
    """Observers that cannot accelerate hold the actions still, so the trace samples one gradient."""
    model, observers = bearings_of(settings["target"]), observers_of(settings["scenarios"][0])
    still, controls = dataclasses.replace(observers, max_acceleration=0.0), at_rest(observers, settings)
    _, pull_back = jax.vjp(observers, controls)
    figure, summary = Figure(figsize=(10, 3.5), layout="constrained"), {}
    gradient_axis, variate_axis = figure.subplots(1, 2)
    for name in settings["estimators"]:
        options = settings["gradients"] | {"estimator": name, "key": key}
        trace = plan(model, still, controls, settings["num_particles"], **options).trace
        settled = trace["gradient"][len(trace["cost"]) // 10 :]
        summary[name] = {
            "variance_in_actions": total_variance(settled),
            "variance_in_controls": total_variance(jax.vmap(pull_back)(settled)[0]),
        }
        gradient_axis.plot(trace["gradient"][:, 0, 0, 0], label=name, linewidth=0.5)
        if name == "control_variates":
            variate_axis.plot(trace["control_variates"][:, 0, 0, 0])
    gradient_axis.set(xlabel="iteration", title="Figure 4.5: gradient in the first x")
    gradient_axis.legend()
    variate_axis.set(xlabel="iteration", title="Its control variate")
    figure.savefig(out / "gradients.png", dpi=100)
    return summary


def feedback(name: str, settings: Settings, key: jax.Array, scene: Axes) -> dict[str, Any]:
    """Open loop and feedback face the same targets and the same errors of bearing."""
    model, observers, horizon = bearings_of("manoeuvring"), observers_of(name), settings["horizon"]
    tracker, (plan_key, trials_key) = sj.ParticleFilter(settings["tracker_particles"]), jax.random.split(key)
    controls = at_rest(observers, settings)
    first = plan(model, observers, controls, settings["num_particles"], key=plan_key, **settings["plan"])

    def track(key: jax.Array, replans: bool) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        """The summed squared error and variance; and the clouds, the true path and the actions."""
        keys = jax.random.split(key, 2 + 2 * horizon)
        (target_key, filter_key), sense_keys, plan_keys = keys[:2], keys[2 : 2 + horizon], keys[2 + horizon :]
        states = sj.simulate(model.target, horizon, key=target_key)[0]

        def observe(state: Any, step: Any, u: jax.Array) -> tuple[Any, tuple[jax.Array, ...]]:
            x = jax.tree.map(lambda rows: rows[step], states)
            y = model.observation(x, u).sample(sense_keys[step])
            state, estimate = tracker.step(model, state, y, u, key=filter_key)
            error = model.position(estimate.mean) - model.position(x)
            costs = jnp.stack([jnp.sum(error**2), model.position(estimate.variance).sum()])
            return state, (costs, state.sample(key, 200)["motion"][:, ::2], model.position(x), u)

        def advance(carry: tuple[Any, jax.Array], step: jax.Array) -> tuple[Any, tuple[jax.Array, ...]]:
            state, controls = carry
            if replans:
                options = settings["replan"] | {"state": state, "num_taken": step, "key": plan_keys[step]}
                controls = plan(model, observers, controls, settings["replan_particles"], **options).controls
            state, outputs = observe(state, step, observers(controls)[step])
            return (state, controls), outputs

        state, opening = observe(tracker.init(model), 0, first.actions[0])
        _, later = jax.lax.scan(advance, (state, first.controls), jnp.arange(1, horizon))
        costs, *paths = (
            jnp.concatenate([head[None], rest]) for head, rest in zip(opening, later, strict=True)
        )
        return costs.sum(axis=0), tuple(paths)

    def run_trials(replans: bool) -> Any:
        trials = jax.random.split(trials_key, settings["feedback_trials"])
        return jax.device_get(
            jax.lax.map(lambda key: track(key, replans), trials, batch_size=settings["batch_size"])
        )

    (fixed, _), (adaptive, (clouds, truths, paths)) = run_trials(False), run_trials(True)
    draw_scene(scene, f"{name}, feedback", clouds[0], observers, paths[0])
    scene.plot(*truths[0].T, "k:")
    outcomes = {"open_loop": fixed, "feedback": adaptive, "gain": fixed - adaptive}
    return {
        label: {"squared_error": mean_and_error(rows[:, 0]), "variance": mean_and_error(rows[:, 1])}
        for label, rows in outcomes.items()
    }


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    keys = jax.random.split(jax.random.key(settings["seed"]), 3)
    figure = Figure(figsize=(11, 7), layout="constrained")
    scenes = figure.subplots(2, 3)
    summary = {
        "open_loop": open_loop(settings, keys[0], list(scenes[:, :2].ravel()), out),
        "gradients": gradient_noise(settings, keys[1], out),
        "feedback": {
            name: feedback(name, settings, keys[2], scene)
            for name, scene in zip(settings["feedback_scenarios"], scenes[:, 2], strict=False)
        },
    }
    figure.savefig(out / "trajectories.png", dpi=80)
    return summary


if __name__ == "__main__":
    run(experiment)
