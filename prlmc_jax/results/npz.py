"""Write a run to an .npz file and read it back. `docs/saving.md` describes the format."""

import contextlib
import glob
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

from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.results import migrations, state_arrays, tree_json
from prlmc_jax.results.record import Ending, Form, Record
from prlmc_jax.runtime import checks
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.warmup.state import State

FORMAT = "prlmc_jax.result"
VERSION = 6

# What a draw has besides its position, and of which kind of number.
_OF_DRAWS = {"logdensity": "f", "diverging": "b", "step_size": "f", "acceptance": "f"}


def writable_path(name: str, path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, but got {path!r}.")
    target = Path(path).expanduser().resolve()  # A link stays, and its target is written.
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
    form, state, draws, ending, _ = record
    described, arrays = state_arrays.of(state)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "position": _describe(form.layout),
        "stored": _describe(record.stored),
        "stores_position": form.stores_position,
        "state": described,
        "ending": int(ending),
    }
    arrays |= {f"draws.{name}": getattr(draws, name) for name in _OF_DRAWS}
    for i, leaf in enumerate(map(np.asarray, jax.tree.leaves(draws.position))):
        is_standard = leaf.dtype.isbuiltin != 2  # NumPy's format has no bfloat16 or the like.
        arrays[f"draws.position.{i}"] = leaf if is_standard else leaf.astype(np.float32)

    _remove_litter(path)
    unfinished = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with unfinished.open("wb") as file:
            _copy_permissions(path, unfinished)
            np.savez(file, header=json.dumps(header), **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        if aside is not None:
            path.rename(aside)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], like: PyTree | None) -> Record:
    header, arrays = _open(Path(path).expanduser())
    try:
        header, arrays = migrations.up_to_date(header, arrays)
        layout, stored = _layout(header["position"]), _layout(header["stored"])
        leaves = [
            arrays[f"draws.position.{i}"].astype(leaf.dtype, copy=False)
            for i, leaf in enumerate(stored.leaves)
        ]
        draws = Draw(leaves, **{name: arrays[f"draws.{name}"] for name in _OF_DRAWS})
        _check_draws(draws, stored)
        state = state_arrays.gathered(header["state"], arrays)
        _check_state(state, layout)
        stores_position, ending = header["stores_position"], Ending(header["ending"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it from a copy.") from error
    if like is not None:
        _check_like(like, header["position"]["tree"], layout)
        layout = Layout(jax.tree.structure(like), layout.leaves)
    position = (layout if stores_position else stored).structure.unflatten(leaves)
    return Record(Form(layout, stores_position), state, draws._replace(position=position), ending)


def _check_draws(draws: Draw, stored: Layout) -> None:
    num_chains, num_draws = draws.logdensity.shape
    wanted = [(leaf.shape, leaf.dtype.kind) for leaf in stored.leaves]
    wanted += [((), kind) for kind in _OF_DRAWS.values()]
    for array, (shape, kind) in zip(jax.tree.leaves(draws), wanted, strict=True):
        is_right = array.shape == (num_chains, num_draws, *shape) and array.dtype.kind == kind
        if not (is_right and num_chains):
            raise ValueError(f"it has draws of shape {array.shape} beside {num_chains, num_draws}")


def _check_state(state: State, layout: Layout) -> None:
    checks.count("num_midpoints", state.plan.num_midpoints)
    with np.errstate(all="ignore"):
        if state.located().seen.position.shape[1:] != (layout.size,):
            raise ValueError("its maps do not have the size of the position")


def _remove_litter(path: Path) -> None:
    """Remove the unfinished files of saves that were killed."""
    for litter in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            litter.unlink()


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


def _describe(layout: Layout) -> dict[str, Any]:
    leaves = [{"shape": leaf.shape, "dtype": leaf.dtype.name} for leaf in layout.leaves]
    return {"tree": tree_json.of(layout.example()), "leaves": leaves}


def _layout(described: dict[str, Any]) -> Layout:
    leaves = (
        jax.ShapeDtypeStruct(tuple(leaf["shape"]), jnp.dtype(leaf["dtype"]))
        for leaf in described["leaves"]
    )
    return Layout(tree_json.structure(described["tree"]), tuple(leaves))
