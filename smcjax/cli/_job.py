"""What every command prepares before it computes."""

import dataclasses
import hashlib
import json
import re
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

import smcjax as sj
from smcjax._numerics import _trees
from smcjax._numerics._names import named_leaves
from smcjax.cli._data import Data, load_data
from smcjax.cli._methods import build_method, refuse_if_blind
from smcjax.cli._models import build_model, find_recipe
from smcjax.cli._output import check_destination
from smcjax.cli._recipes import Recipe
from smcjax.cli._settings import Settings
from smcjax.filters._method import Method

_LARGEST_LISTED = 100
# Checkpoints of format 1 digest these names, wherever the classes are now.
_FORMAT_1_MODULES = {
    "BearingsOnly": "._bearings",
    "ConstantVelocity": "._constant_velocity",
    "DoubleWell": "._double_well",
    "SIR": "._epidemic",
    "GaussianField": "._fields",
    "SkewedTField": "._fields",
    "JumpMarkovTarget": "._jump_markov",
    "LocalLevel": "._linear",
    "LinearGaussian": "._linear",
    "TemperatureField": "._temperature",
    "BearingsRange": "._tracking",
    "StochasticVolatility": "._volatility",
}
# What a checkpoint's fingerprint holds directly, or what changes no result.
_PLACES = ("data", "positions", "model", "load", "out", "checkpoint", "cache")


@dataclasses.dataclass(frozen=True)
class Job:
    """`settings` name the method, the particle count and the columns that were chosen by default."""

    command: str
    settings: Settings
    out: Path
    data: Data
    recipe: Recipe
    model: sj.Model
    method: Method

    @classmethod
    def prepare(cls, command: str, settings: Settings) -> "Job":
        out = settings.out or Path(f"smcjax-{command}")
        check_destination(out)
        recipe = find_recipe(settings.model)
        data = load_data(settings, gap_input=recipe.gap_input)
        model = build_model(recipe, data, settings.set, settings.load)
        name = settings.method or _default_method(recipe, settings)
        method, count = build_method(name, settings)
        refuse_if_blind(name, model, data.inputs)
        # A comma inside brackets belongs to an index.
        listed = (name.strip() for text in settings.frozen or () for name in re.split(r",(?![^[]*\])", text))
        frozen = [name for name in listed if name != "none"]
        settings = dataclasses.replace(
            settings,
            out=out,
            method=name,
            num_particles=count,
            columns=list(data.frame.columns),
            frozen=list(recipe.frozen) if settings.frozen is None else frozen,
        )
        return cls(command, settings, out, data, recipe, model, method)

    @property
    def key(self) -> Array:
        return jax.random.key(self.settings.seed)

    @property
    def num_steps(self) -> int:
        return len(self.data.frame)

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, PyTree]:
        """The observations and the inputs of a run of steps."""
        return _trees.slice_rows((self.data.observations, self.data.inputs), start, stop)

    def summary(self, findings: dict[str, Any], model: sj.Model | None = None) -> dict[str, Any]:
        """The findings, with all that is needed to repeat the run."""
        fields = named_leaves(eqx.filter(self.model if model is None else model, eqx.is_array_like))
        device = jax.devices()[0]
        return {
            "command": self.command,
            **findings,
            "model": {name: value for name, value in fields.items() if np.size(value) <= _LARGEST_LISTED},
            "num_steps": self.num_steps,
            "num_missing": int(self.data.frame.isna().to_numpy().sum()),
            "settings": self.settings.of(self.command),
            "seed": self.settings.seed,
            "device": " ".join(dict.fromkeys([device.platform, device.device_kind])),
            "versions": {"smcjax": sj.__version__, "jax": jax.__version__},
        }

    def fingerprint(self) -> dict[str, str]:
        """Digests of everything that a result depends on."""
        # Defaults are left out, so that an option added by a later release spoils no checkpoint.
        defaults = Settings()
        settings = {
            name: value
            for name, value in self.settings.of(self.command).items()
            if name not in _PLACES and value != getattr(defaults, name)
        }
        # The module of a model from a file is named after the file's digest.
        model = (
            _stable_module(type(self.model)) if ":" in str(self.settings.model) else "",
            type(self.model).__name__,
        )
        return {
            "command": self.command,
            "data": _digest((self.data.observations, self.data.inputs)),
            **{
                f"`{name}`": json.dumps(value, sort_keys=True, default=str)
                for name, value in settings.items()
            },
            "model": _digest((model, eqx.filter(self.model, lambda leaf: not callable(leaf)))),
        }


def _stable_module(kind: type) -> str:
    """A name for the module of a model's class that stays the same when the library's private files move."""
    if not kind.__module__.startswith("smcjax."):
        return kind.__module__
    return "smcjax.models" + _FORMAT_1_MODULES.get(kind.__name__, "")


def _default_method(recipe: Recipe, settings: Settings) -> str:
    """The model's usual method, unless an option asks for particles."""
    if settings.sampler == "gibbs":
        return "particle"
    if recipe.method in ("kalman", "unscented") and (
        settings.num_particles or settings.proposal or settings.kernel
    ):
        return "particle" if settings.positions is None else "mcmc"
    return recipe.method


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for name, leaf in sorted(named_leaves(tree).items()):
        is_numeric = eqx.is_array_like(leaf) and not jax.dtypes.issubdtype(
            getattr(leaf, "dtype", float), jax.dtypes.prng_key
        )
        digest.update(f"{name}{np.shape(leaf)}".encode())
        digest.update(np.asarray(leaf).tobytes() if is_numeric else str(leaf).encode())
    return digest.hexdigest()
