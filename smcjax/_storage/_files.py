"""Save and load models and states.

A file is a zip archive of `manifest.json` and one .npy member for each array. The manifest lists them
by name, so the order of fields does not matter. Nothing in a file is ever run or imported.
"""

import contextlib
import dataclasses
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._names import named_leaves, path_name
from smcjax._numerics._warnings import PrecisionWarning, warn
from smcjax._storage._migrations import FORMAT, OF_ANY_LENGTH, migrate, places
from smcjax.model._parameters import check_parameters

__all__ = ["load", "save"]

_MANIFEST = "manifest.json"
_PLAIN = (bool, int, float, str)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, AttributeError)


class UnreadableError(ValueError):
    """Of two sentences, a file's fault and its remedy, so that a caller may give another remedy."""

    @property
    def fault(self) -> str:
        return self.args[0]

    def __str__(self) -> str:
        return " ".join(self.args)


class Contents(NamedTuple):
    """What a file holds. `static` has the plain settings that are part of the structure, such as sizes."""

    kind: str
    values: dict[str, Any]
    static: dict[str, Any]
    version: int


def save(path: str | os.PathLike[str], tree: PyTree) -> None:
    """Write a model or a checkpoint to one file.

    The file is replaced in one step, so a crash leaves the earlier one whole. It holds arrays, random keys
    and plain numbers and strings. Functions are left out: `load` takes them from its template. It cannot run
    under `jit`, `vmap` or `grad`.

    Args:
        path: The file to write, in a folder that exists.
        tree: A model, a filter's or an online fit's state, or any pytree of them.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path comes first: sj.save(path, model). It is a {type(path).__name__}.")
    if not is_concrete(tree):
        raise TypeError("sj.save needs values, so it cannot run under jit, vmap or grad. Call it outside.")
    arrays: dict[str, dict[str, str]] = {}
    plain = {}
    with replacing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, leaf in named_leaves(tree).items():
            if eqx.is_array(leaf):
                arrays[name] = _write_array(archive, f"{len(arrays)}.npy", leaf)
            elif isinstance(leaf, _PLAIN):
                plain[name] = leaf
            elif not callable(leaf):
                raise TypeError(
                    f"{name or 'It'} is a {type(leaf).__name__}, which cannot be saved. Use arrays."
                )
        manifest = {"smcjax_format": FORMAT, "kind": type(tree).__name__, "arrays": arrays, "plain": plain}
        archive.writestr(
            zipfile.ZipInfo(_MANIFEST), json.dumps(manifest | {"static": _static(tree)}, indent=1)
        )


def load(path: str | os.PathLike[str], like: PyTree = None) -> Any:
    """Read a file of `sj.save`, from this release or any earlier one.

    Args:
        path: The file to read.
        like: A template with the same fields and shapes, whose values do not matter: any instance of the
            model, or `method.init(model)` for a filter's state. Arrays take its types.

    Returns:
        The template with the file's values. With no template, a dict of NumPy arrays and plain values by
        name.
    """
    contents = read(Path(path))
    return contents.values if like is None else restore(contents, like, str(path))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is whole and on the disk."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to hold {path.name}. Create it first.")
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write_array(archive: zipfile.ZipFile, member: str, leaf: Any) -> dict[str, str]:
    entry = {"member": member}
    if not getattr(leaf, "is_fully_addressable", True) and not leaf.is_fully_replicated:
        raise ValueError(
            "This state is spread over several processes. Gather it with "
            "jax.experimental.multihost_utils.process_allgather(state, tiled=True), and save it in one."
        )
    if _is_key(leaf):
        entry["key"] = str(jax.random.key_impl(leaf))
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(np.float32)  # .npy has no bfloat16
    with archive.open(zipfile.ZipInfo(member), "w", force_zip64=True) as stream:
        np.lib.format.write_array(stream, array, allow_pickle=False)
    return entry


def read(path: Path) -> Contents:
    """The file's values by name, after checks of its kind, its version and its checksums."""
    with path.open("rb") as file:
        start = file.read(4)
        foreign = UnreadableError(f"{path} is not a file of sj.save.", "Check the path.")
        if not b"PK\x03\x04".startswith(start):
            raise foreign
        with _reporting_damage(path):
            archive = zipfile.ZipFile(file)
            manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
        version = manifest.get("smcjax_format") if isinstance(manifest, dict) else None
        if not isinstance(manifest, dict) or not isinstance(version, int) or version < 1:
            raise foreign
        if version > FORMAT:
            raise UnreadableError(
                f"{path} has format {version}, from a newer smcjax; this one reads up to format {FORMAT}.",
                "Upgrade smcjax.",
            )
        with _reporting_damage(path):
            arrays = {name: _read_array(archive, entry) for name, entry in manifest["arrays"].items()}
            return Contents(manifest["kind"], arrays | manifest["plain"], dict(manifest["static"]), version)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, OSError, RuntimeError) as error:
        raise UnreadableError(
            f"{path} is truncated or damaged ({error}).", "Copy it or save it again."
        ) from None


def _read_array(archive: zipfile.ZipFile, entry: dict[str, str]) -> Any:
    # Reading the member whole is what verifies its checksum.
    array = np.lib.format.read_array(io.BytesIO(archive.read(entry["member"])), allow_pickle=False)
    return jax.random.wrap_key_data(jnp.asarray(array), impl=entry["key"]) if "key" in entry else array


def restore(contents: Contents, like: PyTree, source: str) -> Any:
    """The template with the file's values."""
    if isinstance(like, type):
        raise TypeError(f"like is the class {like.__name__}. Pass an instance of it, with any values.")
    mismatch = f"{source} holds a {contents.kind} that does not fit this {type(like).__name__}:"
    contents = contents._replace(values=migrate(contents.values, contents.version, like))
    leaves = named_leaves(like)
    wanted = {name for name, leaf in leaves.items() if _is_array(leaf) or isinstance(leaf, _PLAIN)}
    for name in sorted(wanted ^ set(contents.values)):
        where = "template" if name in wanted else "file"
        raise ValueError(
            f"{mismatch} only the {where} has {name!r}. Pass a template built as the saved one was, "
            "or call sj.load(path) to see what the file holds."
        )
    for name, setting in _static(like).items():
        if contents.static.get(name, setting) != setting:
            raise ValueError(f"{mismatch} {name} was {contents.static[name]!r}, and now it is {setting!r}.")
    # A filter's covariance and periods follow the order of the state's fields.
    for prefix in places("FilterState", like):
        then, now = (
            [
                name
                for name in names
                if name.startswith(prefix) and name in wanted and "." in name.removeprefix(prefix)
            ]
            for names in (contents.values, leaves)
        )
        for old, new in zip(then, now, strict=True):
            if old != new:
                raise ValueError(
                    f"{mismatch} {old} stood where {new} does now. Put the state's fields back in their "
                    "order."
                )
    narrowed, searches = [], tuple(prefix for owner in OF_ANY_LENGTH for prefix in places(owner, like))
    for name in wanted:
        value, leaf = contents.values[name], leaves[name]
        fixed = np.s_[int(name.startswith(searches)) :]
        if np.ndim(value) != np.ndim(leaf) or np.shape(value)[fixed] != np.shape(leaf)[fixed]:
            raise ValueError(f"{mismatch} {name} has shape {np.shape(value)} instead of {np.shape(leaf)}.")
        families = (_family(value), _family(leaf))
        is_number = families == ("integers", "floats") or (families[0] == "floats" and type(leaf) is int)
        if families[0] != families[1] and not is_number:
            raise ValueError(f"{mismatch} {name} holds {families[0]} instead of {families[1]}.")
        if _is_array(leaf) and not _is_key(leaf):
            saved, value = np.asarray(value), np.asarray(value).astype(leaf.dtype)
            if not np.array_equal(saved, value.astype(saved.dtype), equal_nan=_family(saved) == "floats"):
                narrowed.append(name)
            value = value if isinstance(leaf, np.ndarray | np.generic) else jnp.asarray(value)
        leaves[name] = value
    if narrowed:
        warn(
            f"{source} holds {min(narrowed)} with more precision than the template has, so it was rounded. "
            "Enable 64-bit types in JAX to keep every digit.",
            PrecisionWarning,
        )
    tree = jax.tree.unflatten(jax.tree.structure(like), leaves.values())
    if isinstance(tree, eqx.Module):
        check_parameters(tree)
    return tree


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_key(leaf: Any) -> bool:
    return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _family(leaf: Any) -> str:
    if _is_key(leaf):
        return "random keys"
    dtype = leaf.dtype if _is_array(leaf) else np.asarray(leaf).dtype
    return {"b": "booleans", "i": "integers", "u": "integers", "U": "text"}.get(dtype.kind, "floats")


def _static(tree: PyTree, prefix: tuple[Any, ...] = ()) -> dict[str, Any]:
    """The static fields of every module that are plain values, or tuples of them, as JSON holds them."""
    found: dict[str, Any] = {}
    for path, module in jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        for field in dataclasses.fields(module) if isinstance(module, eqx.Module) else ():
            value, place = getattr(module, field.name), (*prefix, *path, jax.tree_util.GetAttrKey(field.name))
            if not field.metadata.get("static"):
                found |= _static(value, place)
            elif isinstance(value, _PLAIN):
                found[path_name(place)] = value
            elif type(value) is tuple and all(isinstance(item, _PLAIN) for item in value):
                found[path_name(place)] = list(value)
    return found
