import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A package may import from its own layer and from those above it.
LAYERS = [
    {"_numerics"},
    {"manifolds"},
    {"distributions", "_display", "_fused"},
    {"model"},
    {"resampling", "_storage"},
    {"kernels", "proposals", "gradients"},
    {"moves"},
    {"filters"},
    {"smoothing", "learning", "diagnostics"},
    {"control", "networks", "tracking"},
    {"models"},
    {"forecasting"},
    {"cli", "plot", "tables", "testing", "_testing", "__main__", "__init__"},
]


def layer(module):
    top = [*module.split("."), "__init__"][1]
    return next((rank for rank, names in enumerate(LAYERS) if top in names), len(LAYERS))


def imported_modules(path):
    """At the top of the file. A function may reach an edge when it is called, as `to_frame` does."""
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_only_up_the_layers():
    packages = {path.parent.name for path in ROOT.glob("smcjax/*/__init__.py")}
    assert packages <= set().union(*LAYERS)
    wrong = [
        f"{path.relative_to(ROOT)} imports {module}"
        for path in ROOT.glob("smcjax/**/*.py")
        for module in imported_modules(path)
        if module.startswith("smcjax.")
        and layer(module) > layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
    ]
    assert not wrong
    assert {path.stem for path in ROOT.glob("smcjax/*.py")} == {"__init__", "__main__", "testing"}


def test_importing_loads_no_edge_and_changes_no_setting():
    program = (
        "import sys, jax, equinox; before = dict(jax.config.values)\n"
        "import smcjax\n"
        "assert dict(jax.config.values) == before\n"
        "assert not {'pandas', 'matplotlib', 'rich', 'typer', 'arviz', 'blackjax'} & set(sys.modules)\n"
        "assert not {'optax', 'chex', 'scipy.special', 'scipy.linalg'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # refused once a device has been touched"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
