"""How the fields of the library's own classes have changed from one format to the next.

A file names its values by their paths, private fields included. To rename or add a field of a class that can
be saved, add a row to `CHANGES`; if the present format has been released, raise `FORMAT` too.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics._names import named_leaves, path_name

FORMAT = 4


class Change(NamedTuple):
    """What one format did to one class and its subclasses. Fields are named without a leading underscore."""

    format: int
    owner: str  # the class's present name
    renamed: Mapping[str, str] = {}  # from the old name to the new
    added: Mapping[str, Any] = {}  # with the value of every entry, where a file has none


CHANGES = [
    Change(2, "FilterResult", added={"health": 0}),
    Change(2, "SmoothResult", added={"health": 0}),
    Change(2, "FitResult", added={"health": 0, "log_likelihood_error": np.nan}),
    Change(2, "MultivariateNormal", added={"excess": 0}),
    Change(2, "FilterState", renamed={"rounding": "compensation"}),
    Change(2, "FitResult", renamed={"culprits": "is_gradient_broken"}),
    Change(3, "Binomial", added={"remainder": 0}),
    Change(3, "FitResult", added={"starts": np.nan, "standard_error": np.nan}),
    Change(3, "FitResult", added={"num_observed": 0, "num_flat": 0}),
    Change(3, "Profile", added={"smoothed": np.nan, "cutoff": np.nan, "estimate_error": np.nan}),
    Change(4, "Health", added={"other_modes": 0, "undetermined": 0}),
    Change(4, "JPDAState", added={"concentration": 1}),
]

# Their arrays have a row for each step of a search, so no template can know the length.
OF_ANY_LENGTH = ("Trace", "Profile")


def migrate(values: dict[str, Any], version: int, like: PyTree) -> dict[str, Any]:
    """A file's values as the present format would hold them. The template says which class stands where."""
    leaves = named_leaves(like)
    for change in CHANGES:
        if change.format <= version:
            continue
        for prefix in places(change.owner, like):
            for old, new in change.renamed.items():
                values = {
                    prefix + new + name.removeprefix(prefix + old)
                    if _is_within(name, prefix + old)
                    else name: value
                    for name, value in values.items()
                }
            for field, fill in change.added.items():
                new_leaves = {name: leaf for name, leaf in leaves.items() if _is_within(name, prefix + field)}
                values = {
                    name: np.full(leaf.shape, fill, leaf.dtype) for name, leaf in new_leaves.items()
                } | values
    return values


def _is_within(name: str, field: str) -> bool:
    return name == field or name.startswith((field + ".", field + "["))


def places(owner: str, node: PyTree, path: tuple[Any, ...] = ()) -> Iterator[str]:
    """The prefix of the fields' names, for each instance of one of the library's classes in a tree."""
    if any(kind.__name__ == owner and kind.__module__.startswith("smcjax.") for kind in type(node).__mro__):
        yield path_name(path) + "." if path else ""
    for step, child in jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node):
        if step:
            yield from places(owner, child, path + step)
