"""The options and the output that all experiments share."""

import argparse
import json
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Settings = dict[str, Any]

_CONFIGS = Path(__file__).parents[1] / "configs" / "experiments"
_SIZES = {
    "quick": "a run of about a minute on two cores",
    "paper": "the paper's own sizes and numbers of trials, which may need a GPU or hours",
}


def run(experiment: Callable[[Settings, Path], dict[str, Any]]) -> None:
    """Call `experiment(settings, out)`, which saves its plots in `out`, and write its summary there.

    The settings are those of configs/experiments/NAME.toml, which give the manual's figures. With `--quick`
    or `--paper`, the file's table of that name overrides them.
    """
    name = Path(experiment.__code__.co_filename).stem
    parser = argparse.ArgumentParser(
        f"python -m experiments.{name}", description=sys.modules["__main__"].__doc__
    )
    parser.add_argument("--out", type=Path, required=True, help="the folder for summary.json and the plots")
    parser.add_argument("--config", type=Path, default=_CONFIGS / f"{name}.toml", help="other settings")
    sizes = parser.add_mutually_exclusive_group()
    for size, meaning in _SIZES.items():
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=meaning)
    options = parser.parse_args()
    try:
        settings = tomllib.loads(options.config.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.config}: {error}")
    overrides = {size: settings.pop(size, {}) for size in _SIZES}
    settings |= overrides.get(options.size, {})
    options.out.mkdir(parents=True, exist_ok=True)
    summary = experiment(settings, options.out) | {"settings": settings}
    text = json.dumps(summary, indent=2, default=lambda value: np.asarray(value).tolist())
    (options.out / "summary.json").write_text(text + "\n", encoding="utf-8")
    print(f"Wrote {options.out / 'summary.json'}")


def mean_and_error(trials: ArrayLike) -> dict[str, Any]:
    """The mean over the leading axis, with its standard error and the number of trials."""
    values = np.asarray(trials, dtype=float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else None
    return {"mean": values.mean(axis=0), "standard_error": error, "trials": len(values)}
