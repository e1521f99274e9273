"""Septier and Peters' Figures 3, 5 and 6: bias, stability in time, and the particles that SIR needs."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import smcjax as sj
from experiments._runner import Settings, mean_and_error, run
from experiments._sensor_grid import Runs, Trials, batch_size_of, filter_trials, paper_method, simulate_trials


def run_method(
    name: str, model: Any, trials: Trials, settings: Settings, num_samples: int | None = None
) -> Runs:
    if name == "Kalman":
        return filter_trials(model, sj.Kalman(), trials, len(trials.keys))
    count = num_samples or settings["num_samples"]
    method = paper_method(name, count, len(model.positions), constant_metric=True)
    # A larger cloud takes the place of as many trials.
    batch_size = max(batch_size_of(name, settings) * settings["num_samples"] // count, 1)
    return filter_trials(model, method, trials, batch_size)


def bias_and_spread(settings: Settings, path: Path) -> dict[str, Any]:
    """Figure 3: each method's error from the Kalman mean, over many runs on one data set."""
    part = settings["bias"]
    model, steps = sj.models.GaussianField.on_grid(part["sensors"]), np.array(part["steps"]) - 1
    trials = simulate_trials(model, settings["num_steps"], part["runs"])
    trials = Trials(*(jnp.broadcast_to(rows[0], rows.shape) for rows in trials[:2]), trials.keys)
    exact = run_method("Kalman", model, trials, settings).mean

    figure = Figure(figsize=(2.2 * len(part["methods"]), 1 + 1.2 * len(steps)), layout="constrained")
    axes = figure.subplots(len(steps), len(part["methods"]), sharex=True, sharey=True, squeeze=False)
    summary = {}
    for name, column in zip(part["methods"], axes.T, strict=True):
        errors = run_method(name, model, trials, settings).mean - exact
        bias, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1)
        # The square of a mean of few runs holds some of their variance too.
        squared_bias = np.mean(bias**2 - spread**2 / len(errors))
        summary[name] = {"rms_bias": np.sqrt(max(squared_bias, 0)), "rms_spread": np.sqrt(np.mean(spread**2))}
        for axis, centre, width in zip(column, bias[steps], spread[steps], strict=True):
            axis.fill_between(np.arange(len(centre)), centre - width, centre + width, alpha=0.3, linewidth=0)
            axis.plot(centre, linewidth=0.8)
        column[0].set_title(name)
        column[-1].set_xlabel("sensor")
    for axis, step in zip(axes[:, 0], steps, strict=True):
        axis.set_ylabel(f"error, n = {step + 1}")
    figure.savefig(path, dpi=85)
    return summary


def error_in_time(settings: Settings, path: Path) -> dict[int, Any]:
    """Figure 5: the MSE at each step of a long run, and its log ratio to Kalman's in each half."""
    part = settings["horizon"]
    figure = Figure(figsize=(3 + 4 * len(part["sensors"]), 3.4), layout="constrained")
    axes = figure.subplots(1, len(part["sensors"]), sharey=True, squeeze=False)[0]
    summary: dict[int, Any] = {}
    for size, axis in zip(part["sensors"], axes, strict=True):
        model = sj.models.GaussianField.on_grid(size)
        trials = simulate_trials(model, part["num_steps"], part["trials"])
        errors = {
            name: np.mean(
                (run_method(name, model, trials, settings).mean - np.asarray(trials.states)) ** 2, axis=2
            )
            for name in (*part["methods"], "Kalman")
        }
        halves = dict(
            zip(("first_half", "second_half"), np.array_split(np.arange(part["num_steps"]), 2), strict=True)
        )
        summary[size] = {
            name: {
                half: mean_and_error(
                    np.log(errors[name][:, steps].sum(1) / errors["Kalman"][:, steps].sum(1))
                )
                for half, steps in halves.items()
            }
            for name in part["methods"]
        }
        for name, error in errors.items():
            style = {"color": "black", "linestyle": "--"} if name == "Kalman" else {}
            axis.plot(1 + np.arange(part["num_steps"]), np.log(error.mean(axis=0)), label=name, **style)
        axis.set(xlabel="step", title=f"d = {size}")
    axes[0].set_ylabel("log of the MSE")
    axes[-1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=90)
    return summary


def match_chain(size: int, settings: Settings) -> dict[str, Any]:
    """SIR with more and more particles, until its error is as small as SmHMC's."""
    part, model = settings["matching"], sj.models.GaussianField.on_grid(size)
    trials = simulate_trials(model, settings["num_steps"], part["trials"])
    exact = run_method("Kalman", model, trials, settings)

    def measure(name: str, num_samples: int | None = None) -> dict[str, Any]:
        # An MSE is Kalman's variance plus the squared distance from Kalman's mean, which is far less noisy.
        runs = run_method(name, model, trials, settings, num_samples)
        excess = np.mean((runs.mean - exact.mean) ** 2, axis=(1, 2)) / exact.variance.mean()
        return {"excess_mse": mean_and_error(excess), "seconds_per_step": runs.seconds_per_step}

    chain, ladder = measure("SmHMC"), {}
    goal = chain["excess_mse"]["mean"]
    for count in part["particles"]:
        ladder[count] = measure("SIR", count)
        if ladder[count]["excess_mse"]["mean"] <= goal:
            break
    counts = list(ladder)[::-1]
    excesses = [ladder[count]["excess_mse"]["mean"] for count in counts]
    needed = None  # unless two rungs bracket the goal
    if excesses[0] <= goal <= excesses[-1]:
        needed = round(np.exp(np.interp(np.log(goal), np.log(excesses), np.log(counts))))
    blocks = measure("Block SIR", part["block_particles"])
    return {"SmHMC": chain, "SIR": ladder, "Block SIR": blocks, "particles_needed": needed}


def particles_needed(settings: Settings, path: Path) -> dict[int, Any]:
    """Figure 6: the size of the SIR filter that matches SmHMC, against the number of sensors."""
    summary = {size: match_chain(size, settings) for size in settings["matching"]["sensors"]}
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    ladders, needed = figure.subplots(1, 2)
    for size, found in summary.items():
        excesses = [rung["excess_mse"]["mean"] for rung in found["SIR"].values()]
        (line,) = ladders.loglog(list(found["SIR"]), excesses, "o-", markersize=4, label=f"d = {size}")
        ladders.axhline(found["SmHMC"]["excess_mse"]["mean"], color=line.get_color(), linestyle=":")
    ladders.set(xlabel="particles of SIR (dotted: SmHMC)", ylabel="MSE over Kalman's, less 1")
    ladders.legend(fontsize="small")
    counts = [found["particles_needed"] or np.nan for found in summary.values()]
    needed.semilogy(list(summary), counts, "o-", color="black")
    needed.set(xlabel="sensors", ylabel="particles that match SmHMC")
    figure.savefig(path, dpi=90)
    return summary


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    return {
        "bias": bias_and_spread(settings, out / "gaussian-field-bias.png"),
        "horizon": error_in_time(settings, out / "gaussian-field-horizon.png"),
        "matching": particles_needed(settings, out / "gaussian-field-particles.png"),
    }


if __name__ == "__main__":
    run(experiment)
