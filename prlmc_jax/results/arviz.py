"""A run as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x). Both hold xarray datasets."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.model.extras import needs
from prlmc_jax.model.layout import Layout
from prlmc_jax.results.record import Record

with needs("arviz", "Result.to_arviz"):
    import arviz
    import xarray

_SAMPLE_DIMS = ("chain", "draw")
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def convert(
    record: Record, coords: Mapping[str, Any] | None, dims: Mapping[str, Sequence[str]] | None
) -> Any:
    """The groups `posterior` and `sample_stats`. They share no memory with the record."""
    draws = jax.tree.map(_portable, record.draws)
    names = Layout.of(draws.position, leading_axes=2).leaf_names()
    arrays = dict(zip(names, jax.tree.leaves(draws.position), strict=True))
    posterior = _variables(arrays, _mapping("dims", dims))
    labels = _labels(_sizes(posterior), _mapping("coords", coords))
    statistics = {
        "lp": (_SAMPLE_DIMS, draws.logdensity),
        "diverging": (_SAMPLE_DIMS, draws.diverging),
        "step_size": (_SAMPLE_DIMS, draws.step_size),
    }
    attrs = {"inference_library": "prlmc_jax", "sample_dims": list(_SAMPLE_DIMS)}
    groups = {
        "posterior": xarray.Dataset(posterior, labels, attrs),
        "sample_stats": xarray.Dataset(statistics, {d: labels[d] for d in _SAMPLE_DIMS}, attrs),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _portable(leaf: Any) -> np.ndarray:
    """A copy on the host. Neither ArviZ's statistics nor netCDF handle 16-bit floats."""
    is_short = jnp.issubdtype(leaf.dtype, np.floating) and leaf.dtype.itemsize < 4
    return np.array(leaf, np.float32 if is_short else None)


def _mapping(name: str, value: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict with names for keys, but got {value!r}.")
    return value or {}


def _variables(arrays: dict[str, np.ndarray], dims: Mapping[str, Any]) -> Variables:
    """Name every array and axis. xarray would take an array with an axis's name for its labels."""
    for name in dims:
        if name not in arrays:
            raise ValueError(f"dims has the key {name!r}, but the draws hold only {list(arrays)}.")
    given = {name: _axes(name, axes, arrays[name].shape[2:]) for name, axes in dims.items()}
    axis_names = {*_SAMPLE_DIMS, *(axis for axes in given.values() for axis in axes)}
    taken = {*arrays, *axis_names}
    variables: Variables = {}
    for name, array in arrays.items():
        new_name = name
        if name in axis_names or "/" in name or not name:  # A slash would name a group.
            new_name = _unused(name.replace("/", ".") or "_", taken)
        defaults = (_unused(f"{new_name}_dim_{i}", taken) for i in range(array.ndim - 2))
        axes = given.get(name) or tuple(defaults)
        taken.update([new_name, *axes])
        variables[new_name] = (_SAMPLE_DIMS + axes, array)
    return variables


def _axes(name: str, axes: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    is_list = isinstance(axes, Sequence) and not isinstance(axes, str)
    if not is_list or not all(isinstance(axis, str) and "/" not in axis for axis in axes):
        raise TypeError(f"dims[{name!r}] must be a list of names with no '/', but got {axes!r}.")
    if not len(axes) == len(set(axes) - set(_SAMPLE_DIMS)) == len(shape):
        raise ValueError(
            f"dims[{name!r}] is {axes!r}, but one draw of it has shape {shape}. Give each of "
            "those axes a name of its own, and leave out 'chain' and 'draw'."
        )
    return tuple(axes)


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _sizes(variables: Variables) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name, (axes, array) in variables.items():
        for axis, size in zip(axes, array.shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                raise ValueError(
                    f"dims uses {axis!r} for an axis of length {sizes[axis]}, and for one of "
                    f"length {size} in {name!r}. Give them different names."
                )
    return sizes


def _labels(sizes: dict[str, int], coords: Mapping[str, Any]) -> dict[str, Any]:
    for axis, labels in coords.items():
        if axis not in sizes:
            raise ValueError(
                f"coords has the key {axis!r}, but the axes are {list(sizes)}. Name one in dims."
            )
        if np.shape(labels) != (sizes[axis],):
            raise ValueError(
                f"coords[{axis!r}] must hold {sizes[axis]} labels, one for each item on that axis, "
                f"but has shape {np.shape(labels)}."
            )
    first = arviz.rcParams["data.index_origin"]
    return {
        axis: (axis, np.asarray(coords[axis]) if axis in coords else first + np.arange(size))
        for axis, size in sizes.items()
    }
