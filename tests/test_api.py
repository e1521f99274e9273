import importlib
import inspect
import re

import pytest

MODULES = (
    "control diagnostics gradients kernels models moves networks plot proposals resampling tables "
    "testing tracking"
)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, ["smcjax", *(f"smcjax.{name}" for name in MODULES.split())])
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_lists_every_argument(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return
    # A result or a state lists its fields as attributes, and those of its bases stand there.
    owners = thing.__mro__ if inspect.isclass(thing) else [thing]
    inherited = "".join((owner.__doc__ or "").partition("Attributes:")[2] for owner in owners)
    listed = re.findall(r"^\s+\**(\w+):", thing.__doc__ + inherited, re.MULTILINE)
    arguments = inspect.signature(thing).parameters
    assert [one for one in arguments if one not in listed and not one.startswith("_")] == []
