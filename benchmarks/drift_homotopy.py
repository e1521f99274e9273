"""Drift homotopy on the rugged double well: beside rivals at equal time, and with levels chosen by ESS."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import jax

import smcjax as sj
from benchmarks._measure import print_table, timed
from experiments._runner import Settings
from experiments.double_well import build_filter, scenario, score

CONFIG = Path(__file__).parents[1] / "configs" / "experiments" / "double_well.toml"
PILOT_PARTICLES = 100_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10, help="runs of each filter; a third with 50 levels")
    parser.add_argument("--jumps", type=int, default=2, help="jumps in each run")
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
        scores = score(results, y, exact)
        error = scores["error_from_exact"]
        return seconds, [
            choice["name"],
            method.num_particles,
            float(scores["levels"]["mean"]) if "levels" in scores else "",
            1000 * seconds / len(y),
            f"{scores['followed_within_two']} of {scores['jumps']}",
            f"{error['mean']:.3f} ± {error['standard_error']:.3f}",
        ]

    pulled, num_trials = {"depth": 1.0, "pull": 2.0}, max(2, options.trials)
    _, fixed = measure({"name": "pulled, 50 levels", "levels": 50, **pulled}, max(2, num_trials // 3))
    budget, adaptive = measure({"name": "pulled, levels by ESS", **pulled}, num_trials)
    rows = [fixed, adaptive]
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
    ]
    print_table("The rugged well; the rivals get the time of levels by ESS", header, rows)


if __name__ == "__main__":
    main()
