"""What every command prepares before it computes."""

import dataclasses
import hashlib
import json
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

import smcjax as sj
from smcjax._numerics import _trees
from smcjax._numerics._names import named_leaves
from smcjax._numerics._platform import job_device
from smcjax.cli._console import flag, say_method
from smcjax.cli._data import Data
from smcjax.cli._methods import AUTO, build_method, name_of, refuse_if_blind, warn_of_unused
from smcjax.cli._models import build_model
from smcjax.cli._recipes import RECIPES, Recipe
from smcjax.cli._settings import Settings
from smcjax.cli._transforms import transformed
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
_PLACES = ("data", "positions", "model", "load", "out", "checkpoint", "cache", "check")


MODEL_OPTIONS = ("trend", "season", "cycle", "autoregressive", "family", "order")
# Each asks for the plain particle filter, where no method is named.
_PARTICLE_OPTIONS = ("num_particles", "proposal", "kernel", "resampler", "threshold")
# Each needs a filter that is the same at every run.
_STEPWISE_OPTIONS = ("checkpoint", "online", "lag")


class Report(NamedTuple):
    """What a command found: the summary, and the other files by name."""

    summary: dict[str, Any]
    files: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Job:
    """`settings` are those that were `asked` for, with the defaults that were taken.

    `data` are what the model describes, after any transform of the `original`. `method` is None until it has
    chosen itself. `members` are the series that share the parameters, if there are several.
    """

    command: str
    asked: Settings
    settings: Settings
    original: Data
    data: Data
    recipe: Recipe
    model: sj.Model
    method: Any
    members: tuple[Data, ...] = ()

    @classmethod
    def prepare(cls, command: str, asked: Settings, original: Data, recipe: Recipe) -> "Job":
        data = transformed(original, asked)
        options = _model_options(recipe, data, asked)
        model = build_model(recipe, data, asked.set, asked.load, options)
        name = asked.method or _default_method(recipe, asked)
        method, count = (None, None) if name == AUTO else build_method(name, asked)
        if method is None:
            warn_of_unused(AUTO, [option for option in _PARTICLE_OPTIONS if is_given(asked, option)])
        elif not method.has_filter and (command == "filter" or asked.online):
            raise ValueError(
                f"`method` {name} looks at the whole series, so it cannot go step by step. Leave it out, "
                "or run smcjax smooth or a plain fit."
            )
        else:
            refuse_if_blind(name, model, data.inputs)
        # A comma inside brackets belongs to an index.
        listed = (name.strip() for text in asked.frozen or () for name in re.split(r",(?![^[]*\])", text))
        frozen = [name for name in listed if name != "none"]
        settings = dataclasses.replace(
            asked,
            method=name,
            num_particles=count,
            fill_gaps=asked.fill_gaps if recipe.is_univariate else bool(asked.fill_gaps),
            columns=asked.columns if data.panel else list(data.frame.columns),
            frozen=list(recipe.frozen) if asked.frozen is None else frozen,
            **{option: value for option, value in options.items() if value is not None},
        )
        return cls(command, asked, settings, original, data, recipe, model, method)

    def with_settings(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def on(self, original: Data) -> "Job":
        """The same model and method, on another series."""
        job = dataclasses.replace(
            self, original=original, data=transformed(original, self.settings), members=()
        )
        return job.with_settings(**{"series" if original.panel else "columns": list(original.frame.columns)})

    def using(self, method: Method) -> "Job":
        """With a method that chose itself."""
        count = getattr(method, "num_particles", None)
        return dataclasses.replace(self, method=method).with_settings(
            method=name_of(method), num_particles=count
        )

    def choosing(self, purpose: Any) -> "Job":
        """With a method: its own, or else the one that suits the purpose, which is announced."""
        if self.method is not None:
            return self
        observations, inputs = self.series
        method = sj.choose_method(self.model, observations, inputs, purpose=purpose)
        say_method(method)
        return self.using(method)

    @property
    def series(self) -> tuple[Any, PyTree]:
        """The observations and the inputs, as the verbs take them."""
        if not self.members:
            return self.data.observations, self.data.inputs
        inputs = None if self.data.inputs is None else [member.inputs for member in self.members]
        return sj.Panel([member.observations for member in self.members]), inputs

    @property
    def spelling(self) -> str:
        """The options that name the model."""
        values = {name: getattr(self.settings, name) for name in ("model", *MODEL_OPTIONS, "transform")}
        return " ".join(
            f"{flag(name)} {','.join(value) if isinstance(value, list) else value}"
            for name, value in values.items()
            if value and (name, value) not in (("family", "normal"), ("transform", "none"))
        )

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
        device = job_device()
        return {
            "command": self.command,
            **findings,
            **({"method": str(self.method)} if self.asked.method in (None, AUTO) and self.method else {}),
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
        defaults = Settings(sampler="metropolis", fill_gaps=False)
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
            "data": _digest(self.series),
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


def is_given(settings: Settings, option: str) -> bool:
    value = getattr(settings, option)
    return value is not None and value is not False and value not in ([], {})


def _model_options(recipe: Recipe, data: Data, settings: Settings) -> dict[str, Any]:
    defaults = recipe.options(data)
    given = {option: getattr(settings, option) for option in MODEL_OPTIONS if is_given(settings, option)}
    for option in given.keys() - defaults.keys():
        others = [name for name, other in RECIPES.items() if option in other.options(data)]
        raise ValueError(f"`{option}` serves only `model` {' or '.join(others)}, not {settings.model}.")
    return defaults | given


def _default_method(recipe: Recipe, settings: Settings) -> str:
    """The model's usual method, unless an option asks for particles or for work step by step."""
    if settings.sampler == "gibbs":
        return "particle"
    if recipe.method in ("kalman", "unscented") and (
        settings.num_particles or settings.proposal or settings.kernel
    ):
        return "particle" if settings.positions is None else "mcmc"
    if recipe.method:
        return recipe.method
    if recipe.has_components:
        return AUTO
    is_named = any(is_given(settings, option) for option in _PARTICLE_OPTIONS + _STEPWISE_OPTIONS)
    return "particle" if is_named else AUTO


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for name, leaf in sorted(named_leaves(tree).items()):
        is_numeric = eqx.is_array_like(leaf) and not jax.dtypes.issubdtype(
            getattr(leaf, "dtype", float), jax.dtypes.prng_key
        )
        digest.update(f"{name}{np.shape(leaf)}".encode())
        digest.update(np.asarray(leaf).tobytes() if is_numeric else str(leaf).encode())
    return digest.hexdigest()
