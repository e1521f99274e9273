"""Results as pandas frames, and frames as CSV text."""

import re
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from smcjax._numerics._checks import check_values
from smcjax._numerics._names import named_leaves

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")


def to_frame(
    result: Any, *, index: Any = None, names: Sequence[str] | None = None, level: float = 0.9
) -> pd.DataFrame:
    """A filter's or a smoother's result as a pandas DataFrame, with a row for each step.

    Args:
        result: From `sj.filter` or `sj.smooth`; one result, not a batch.
        index: (T,) times. None counts the steps.
        names: A label for each entry of the flattened state, as in `mean.east`. None gives columns such as
            `mean[0]` or `mean.position[1]`.
        level: The probability of the central credible interval.

    Returns:
        A `mean` and a `variance` for each entry, and the interval's `lower` and `upper` ends if the result
        has a history or sampled paths. Then `ess`, `log_likelihood_increment` and the diagnostics that are
        one number a step.
    """
    if not hasattr(result, "mean") or not hasattr(result, "variance"):
        raise TypeError(f"to_frame takes the result of sj.filter or sj.smooth, not {type(result).__name__}.")
    return assemble(estimates(result, level), index, names)


def estimates(result: Any, level: float) -> dict[str, PyTree]:
    """What a result reports at each step, as NumPy arrays."""
    check_values("level", level, lambda level: (level > 0) & (level < 1), "between 0 and 1")
    if np.ndim(getattr(result, "failed_at", 0)):
        raise ValueError("This is a batch of results. Take one: jax.tree.map(lambda leaf: leaf[0], result).")
    parts = {"mean": result.mean, "variance": result.variance}
    ends = np.array([1 - level, 1 + level]) / 2
    bands = None
    if getattr(result, "history", None) is not None:
        bands = result.history.quantiles(ends)
    elif getattr(result, "paths", None) is not None:

        def band(paths: Any, variance: Any) -> np.ndarray:
            found = np.quantile(paths, ends, 1, method="inverted_cdf")
            is_rotation = found.shape[1:] != variance.shape
            return np.full_like(found, np.nan) if is_rotation else found

        bands = jax.tree.map(band, result.paths, result.variance)
    if bands is not None:
        parts["lower"] = jax.tree.map(lambda leaf: np.asarray(leaf)[0], bands)
        parts["upper"] = jax.tree.map(lambda leaf: np.asarray(leaf)[1], bands)
    num_steps = len(jax.tree.leaves(result.mean)[0])
    extras = {
        "ess": getattr(result, "ess", None),
        "log_likelihood_increment": getattr(result, "log_likelihood_increments", None),
        **getattr(result, "diagnostics", {}),
    }
    parts |= {name: value for name, value in extras.items() if np.shape(value) == (num_steps,)}
    return jax.tree.map(np.asarray, parts)


def assemble(parts: Mapping[str, PyTree], index: Any, names: Sequence[str] | None) -> pd.DataFrame:
    """The frame of `estimates`."""
    per_entry = {
        part: entries(parts[part]) for part in ("mean", "variance", "lower", "upper") if part in parts
    }
    suffixes = list(per_entry["mean"])
    if names is not None and len(set(names)) != len(suffixes):
        raise ValueError(f"The state has {len(suffixes)} entries, so names needs as many different labels.")
    labels = suffixes if names is None else [f".{name}" for name in names]
    columns = {
        part + label: values[suffix]
        for suffix, label in zip(suffixes, labels, strict=True)
        for part, values in per_entry.items()
        if suffix in values  # the variance of a rotation has one entry fewer than its mean
    }
    frame = pd.DataFrame(columns | {name: parts[name] for name in sorted(parts) if name not in per_entry})
    if index is None:
        return frame.rename_axis("step")
    if len(index) != len(frame):
        raise ValueError(f"index has {len(index)} times, but the result has {len(frame)} steps.")
    return frame.set_axis(pd.Index(index))


def entries(tree: PyTree, num_leading: int = 1) -> dict[str, np.ndarray]:
    """Each entry of a pytree after its leading axes, by its suffix: "", "[0]" or ".position[1]"."""
    found = {}
    for name, leaf in named_leaves(tree).items():
        array = np.asarray(leaf)
        stem = name if name[:1] in ("", "[") else f".{name}"
        for at in np.ndindex(array.shape[num_leading:]):
            found[stem + (str(list(at)) if at else "")] = array[(..., *at)]
    return found


def parameter_entries(parameters: Mapping[str, Any], num_leading: int) -> dict[str, np.ndarray]:
    """Each number of some named arrays, as `scale` or `noise[0, 1]`."""
    return {
        name + suffix: values
        for name, array in parameters.items()
        for suffix, values in entries(array, num_leading).items()
    }


def normal_interval(mean: np.ndarray, variance: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a Gaussian's central interval."""
    half_width = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)
    return mean - half_width, mean + half_width


def as_csv(frame: pd.DataFrame) -> str:
    """CSV text in which a spreadsheet takes no name for a formula."""

    def as_text(name: Any) -> Any:
        return f"'{name}" if isinstance(name, str) and _FORMULA.match(name) else name

    frame = frame.rename(columns=as_text).rename_axis([as_text(name) for name in frame.index.names])
    if isinstance(frame.index, pd.MultiIndex) or pd.api.types.is_string_dtype(frame.index):
        frame = frame.rename(index=as_text)
    return frame.to_csv(lineterminator="\n")
