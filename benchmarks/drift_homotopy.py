"""Drift homotopy on the rugged double well: beside rivals at equal time."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import jax
import numpy as np

import smcjax as sj
from benchmarks._measure import print_table, timed
from experiments._runner import Settings
from experiments.double_well import build_filter, scenario, score

CONFIG = Path(__file__).parents[1] / "configs" / "experiments" / "double_well.toml"
PILOT_PARTICLES = 100_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=6, help="runs of each filter")
    parser.add_argument("--jumps", type=int, default=2, help="jumps in each run")
    parser.add_argument("--window", action="store_true", help="move the last four steps, not the last one")
    options = parser.parse_args()
    well = tomllib.loads(CONFIG.read_text(encoding="utf-8"))["wells"]["rugged"]
    well |= {"first_jump": 3, "num_steps": 3 + well["jump_every"] * options.jumps}
    model, y, exact = scenario(well)

    def measure(choice: Settings, num_trials: int) -> tuple[float, list[Any]]:
        method, keys = build_filter(well, choice), iter(jax.random.split(jax.random.key(0), num_trials))
        results: list[sj.FilterResult] = []

        def call() -> sj.FilterResult:
            results.append(sj.filter(model, y, method, key=next(keys)))
            return results[-1]

        seconds = timed(call, repeats=num_trials - 1).best
        scores = score(jax.tree.map(lambda *leaves: np.stack(leaves), *results), y, exact)
        error, total = scores["error_from_exact"], scores["log_likelihood"]
        return seconds, [
            choice["name"],
            method.num_particles,
            float(scores["levels"]["mean"]) if "levels" in scores else "",
            1000 * seconds / len(y),
            f"{scores['followed_within_two']} of {scores['jumps']}",
            f"{error['mean']:.3f} ± {error['standard_error']:.3f}",
            f"{total['mean'] - exact.log_likelihood:.1f} ± {total['standard_error']:.1f}",
        ]

    leader, num_trials = "window of 4" if options.window else "pulled, levels by ESS", max(2, options.trials)
    budget, row = measure(next(choice for choice in well["filters"] if choice["name"] == leader), num_trials)
    rows = [row]
    for name in ("bootstrap", "auxiliary"):
        seconds, _ = measure({"name": name, "num_particles": PILOT_PARTICLES}, 2)
        count = int(round(PILOT_PARTICLES * budget / seconds, -3))
        rows.append(measure({"name": name, "num_particles": count}, num_trials)[1])
    header = [
        "filter",
        "particles",
        "levels",
        "ms a step",
        "jumps followed within two",
        "error from exact mean",
        "log-likelihood less exact",
    ]
    print_table("The rugged well; the rivals get the time of the first row", header, rows)


if __name__ == "__main__":
    main()
