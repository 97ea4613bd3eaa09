"""Write a run to an .npz file and read it back. `docs/saving.md` describes the format."""

import contextlib
import itertools
import json
import os
import secrets
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.engine import statistics
from prlmc_jax.engine.round import Draw
from prlmc_jax.engine.setup import Choice
from prlmc_jax.engine.snapshot import Snapshot, unsearched, without_idle_mixture
from prlmc_jax.engine.statistics import Statistics
from prlmc_jax.engine.tuning import Tuning
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.results import tree_json
from prlmc_jax.results.record import Ending, Form, Record
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.anywhere import Array, constant
from prlmc_jax.search.sites import Modes
from prlmc_jax.transport.bend import Bend, straight
from prlmc_jax.transport.field import Core, Field, Level, Pairs, Splines, Sums, Tails
from prlmc_jax.transport.frame import Frame
from prlmc_jax.transport.mixture import Component, Mixture
from prlmc_jax.transport.triangular import Triangular

FORMAT = "prlmc_jax.result"
VERSION = 4

# Arrays are named by their fields, so renaming a field needs a new version and a migration.
_NESTED: dict[str, Any] = {
    "tuning": Tuning,
    "frame": Frame,
    "bend": Bend,
    "triangular": Triangular,
    "kept": Statistics,
    "modes": Modes,
    "mixture": Mixture,
    "components": Component,
    "field": Field,
    "core": Core,
    "tails": Tails,
    "splines": Splines,
    "pairs": Pairs,
    "sums": Sums,
}


def writable_path(name: str, path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, but got {path!r}.")
    target = Path(os.path.realpath(path))  # A link stays, and its target is written.
    if target.is_dir():
        raise IsADirectoryError(f"{name} is the folder {target}. Name a file in it.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{name} is {target}, which is not a regular file. Name one that is.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{name} is in {target.parent}, which does not exist. Create it.")
    return target


def write(record: Record, path: Path, aside: Path | None = None) -> None:
    """Replace `path` in one step, so that a crash leaves the old file, or move that `aside`.

    Of the processes that share a run, only the first writes.
    """
    if record.form.spans_hosts and jax.process_index() != 0:
        return
    form, snapshot, draws, ending = jax.device_get(record)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "position": _describe(form.layout),
        "stored": _describe(Layout.of(draws.position, leading_axes=2)),
        "num_midpoints": form.num_midpoints,
        "stores_position": form.stores_position,
        "kernel": form.choice.value,
        "ending": int(ending),
    }
    arrays = _named("snapshot", without_idle_mixture(snapshot))
    arrays |= _named("draws", draws._replace(position=None))
    for i, leaf in enumerate(map(np.asarray, jax.tree.leaves(draws.position))):
        is_standard = leaf.dtype.kind != "V"  # NumPy's format has no bfloat16.
        arrays[f"draws.position.{i}"] = leaf if is_standard else leaf.astype(np.float32)

    unfinished = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with unfinished.open("wb") as file:
            _copy_permissions(path, unfinished)
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if aside is not None:
            path.rename(aside)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], like: PyTree | None) -> Record:
    header, arrays = _open(Path(path))
    try:
        if header["version"] == 1:
            header, arrays = _from_version_1(header, arrays)
        if header["version"] <= 2:
            arrays = _from_version_2(header, arrays)
        if header["version"] <= 3:
            arrays = _from_version_3(arrays)
        choice = Choice(header["kernel"])
        layout, stored = _layout(header["position"]), _layout(header["stored"])
        leaves = [
            arrays[f"draws.position.{i}"].astype(leaf.dtype, copy=False)
            for i, leaf in enumerate(stored.leaves)
        ]
        snapshot = _gathered(Snapshot, "snapshot", arrays)
        draws = _gathered(Draw, "draws", {**arrays, "draws.position": None})
        num_midpoints, stores_position = header["num_midpoints"], header["stores_position"]
        ending = np.int32(Ending(header["ending"]))
        _check_shapes(layout, stored, num_midpoints, snapshot, draws._replace(position=leaves))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it from a copy.") from error
    dtypes = [layout.dtype, *(leaf.dtype for leaf in leaves)]
    if any(jax.dtypes.canonicalize_dtype(dtype) != dtype for dtype in dtypes):
        raise ValueError(
            f'{path} holds 64-bit numbers. Call jax.config.update("jax_enable_x64", True) first.'
        )
    if like is not None:
        _check_like(like, header["position"]["tree"], layout)
        layout = Layout(jax.tree.structure(like), layout.leaves)
    position = (layout if stores_position else stored).structure.unflatten(leaves)
    form = Form(layout, num_midpoints, choice, stores_position)
    return Record(form, snapshot, draws._replace(position=position), ending)


def _check_shapes(
    layout: Layout, stored: Layout, num_midpoints: int, snapshot: Snapshot, draws: Draw
) -> None:
    """Raise unless each array has the shape that the header and the other arrays give it."""
    (num_walkers, size), (num_chains, num_draws) = snapshot.positions.shape, draws.logdensity.shape
    if size != layout.size or not num_walkers or not num_chains:
        raise ValueError(f"it has {num_chains} chains, at positions of shape {num_walkers, size}")
    checks.count("num_midpoints", num_midpoints)
    key, start = constant([0, 0], np.uint32), constant(np.zeros(size), layout.dtype)
    blank = unsearched(key, num_walkers, start, 1, 1)
    if snapshot.tuning.mixture is not None:
        blank = blank._replace(tuning=blank.tuning._replace(mixture=Mixture.idle(start)))
    if (field := snapshot.tuning.field) is not None:
        _check_field(field, snapshot.positions)
        blank = blank._replace(tuning=blank.tuning.around(field))
    wanted = {name: (x.shape, x.dtype.kind) for name, x in _named("snapshot", blank).items()}
    for name, kind in zip(Draw._fields[1:], "fbff", strict=True):
        wanted[f"draws.{name}"] = (num_chains, num_draws), kind
    for i, leaf in enumerate(stored.leaves):
        wanted[f"draws.position.{i}"] = (num_chains, num_draws, *leaf.shape), leaf.dtype.kind
    for name, array in (_named("snapshot", snapshot) | _named("draws", draws)).items():
        if (array.shape, array.dtype.kind) != wanted[name]:
            raise ValueError(f"{name} is {array.dtype} of shape {array.shape}, not {wanted[name]}")


def _check_field(field: Field, positions: Array) -> None:
    """Raise unless its tables fit each other. Their sizes follow from the model."""
    count, n = len(field.root), positions.shape[1] - len(field.root)
    found = field.position(field.coordinates(positions)[0])[0]
    sizes = {found.shape[1], len(field.widths), len(field.order)}
    if sizes != {count + n} or set(map(len, (*field.splines, *field.tails))) != {count}:
        raise ValueError("the field's tables do not have the size of the position")


def _copy_permissions(old: Path, new: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        with contextlib.suppress(OSError, AttributeError):  # Not everyone may give a file away.
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
        new.chmod(stat.S_IMODE(status.st_mode))


def _check_like(like: PyTree, outline: Any, layout: Layout) -> None:
    """Raise unless `like` has the saved shapes, and the saved keys wherever there are any."""
    saved, given = tree_json.labels(outline), tree_json.labels(tree_json.of(like))
    agree = (
        all(old is None or old == new for old, new in itertools.zip_longest(*paths))
        for paths in zip(saved, given, strict=False)
    )
    if len(saved) != len(given) or not all(agree):
        names = Layout.of(jax.tree.map(np.asarray, like)).leaf_names()
        raise ValueError(
            f"like has the leaves {names}, but the saved position has {layout.leaf_names()}. Pass "
            "a position with the same keys, in the same order."
        )
    if [np.shape(leaf) for leaf in jax.tree.leaves(like)] != [x.shape for x in layout.leaves]:
        raise ValueError(f"like must have the shapes of the saved position, {layout.leaves}.")


def _from_version_1(header: dict[str, Any], arrays: dict[str, Any]) -> Any:
    """Version 1 had no exact kernel, bend or modes, and padded its table of stages with NaN."""
    center, stages = arrays["snapshot.tuning.frame.center"], arrays["snapshot.stages"]
    added = (
        _named("snapshot.kept", statistics.empty(center))
        | _named("snapshot.tuning.bend", straight(center))
        | _named("snapshot.modes", Modes.unknown(center))
        | {"snapshot.next_look": np.int32(0)}
        | {"snapshot.tuning.hottest": np.full_like(center, len(center) ** -0.5)}
        | {"draws.acceptance": np.ones_like(arrays["draws.logdensity"])}
    )
    changed = {"snapshot.stages": np.where(np.isnan(stages[:, :1]), 0, stages)}
    return header | {"kernel": Choice.PICARD.value}, added | arrays | changed


def _from_version_2(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Version 2 had no gradients, blur or gaps, and its kernel was always the one asked for."""
    positions = arrays["snapshot.positions"]
    return arrays | {
        "snapshot.gradients": np.full_like(positions, np.nan),
        "snapshot.tuning.blur": np.zeros((), positions.dtype),
        "snapshot.kept.gaps": np.zeros_like(positions[0]),
        "snapshot.tuning.is_exact": np.bool_(header["kernel"] == Choice.EXACT.value),
    }


def _from_version_3(arrays: dict[str, Any]) -> dict[str, Any]:
    """Version 3 listed up to four modes, and had no mixture of them."""
    unknown = Modes.unknown(arrays["snapshot.tuning.frame.center"])
    added = _named("snapshot.modes", unknown) | {"snapshot.kept.visits": unknown.weights}
    for name in added.keys() & arrays.keys():
        old = arrays[name]
        added[name] = np.concatenate([old, added[name][len(old) :]]) if old.ndim else old
    return arrays | added


def _open(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    foreign = f"{path} was not written by prlmc_jax. Pass a file from Result.save or checkpoint=."
    with path.open("rb") as file:
        if file.read(2) not in (b"PK", b"P", b""):
            raise ValueError(foreign)
        try:
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = _header(archive)
                is_readable = header is not None and header.get("version") in range(1, VERSION + 1)
                arrays = dict(archive) if is_readable else {}
        except MemoryError:
            raise
        except Exception as error:  # A changed byte makes the parsers raise almost anything.
            raise ValueError(f"{path} is truncated or damaged. Restore it from a copy.") from error
    if header is None:
        raise ValueError(foreign)
    if not is_readable:
        raise ValueError(
            f"{path} has format version {header.get('version')}, which is newer than this "
            f"release's, {VERSION}. Upgrade prlmc_jax to read it."
        )
    return header, arrays


def _header(archive: Mapping[str, np.ndarray]) -> dict[str, Any] | None:
    try:
        header = json.loads(str(archive["header"]))
    except (KeyError, ValueError):
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def _in_file(name: str) -> str:
    return name.replace(".triangular", ".lineage")


def _named(prefix: str, fields: Any) -> dict[str, Any]:
    return {
        _in_file(f"{prefix}.{jax.tree_util.keystr(path, simple=True, separator='.')}"): leaf
        for path, leaf in jax.tree.leaves_with_path(fields)
    }


def _gathered(kind: Any, prefix: str, arrays: Mapping[str, Any]) -> Any:
    """The inverse of `_named`, for the NamedTuple `kind`."""

    def holds(path: str) -> bool:
        return any(name.startswith(f"{path}.") for name in arrays)

    def field(name: str) -> Any:
        path = _in_file(f"{prefix}.{name}")
        if name in ("mixture", "field") and not holds(path):
            return None
        if name == "levels":
            paths = itertools.takewhile(holds, (f"{path}.{i}" for i in itertools.count()))
            return tuple(_gathered(Level, each, arrays) for each in paths)
        return _gathered(_NESTED[name], path, arrays) if name in _NESTED else arrays[path]

    return kind(*map(field, kind._fields))


def _describe(layout: Layout) -> dict[str, Any]:
    leaves = [{"shape": leaf.shape, "dtype": leaf.dtype.name} for leaf in layout.leaves]
    return {"tree": tree_json.of(layout.example()), "leaves": leaves}


def _layout(described: dict[str, Any]) -> Layout:
    leaves = (
        jax.ShapeDtypeStruct(tuple(leaf["shape"]), jnp.dtype(leaf["dtype"]))
        for leaf in described["leaves"]
    )
    return Layout(tree_json.structure(described["tree"]), tuple(leaves))
