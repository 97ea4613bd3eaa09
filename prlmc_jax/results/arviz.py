"""A run as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x). Both hold xarray datasets."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.results.record import Record
from prlmc_jax.results.result import Result, record_of
from prlmc_jax.results.variables import Variables
from prlmc_jax.runtime.extras import needs

with needs("arviz", "Result.to_arviz"):
    import arviz
    import xarray

_SAMPLE_DIMS = ("chain", "draw")
ATTRIBUTES = {"inference_library": "prlmc_jax"}
_Arrays = Mapping[str, np.ndarray]
_Group = dict[str, tuple[tuple[str, ...], np.ndarray]]

# A larger variable is shared with the result, and so is read-only, to save memory.
_LARGEST_COPIED = 2**25  # numbers


def convert(
    record: Record,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    log_likelihood: bool = False,
) -> Any:
    """Every group that the record can fill. They share no memory with it."""
    pointwise = _pointwise(record, log_likelihood)
    return of_arrays(
        posterior(record), statistics(record), pointwise, record.form.variables, coords, dims
    )


def of_arrays(
    drawn: _Arrays,
    sample_stats: _Group,
    pointwise: _Arrays,
    model: Variables | None,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str]] | None,
) -> Any:
    """The groups, from the posterior's arrays and those of the log likelihood."""
    coords, dims = _mapping("coords", coords), _mapping("dims", dims)
    observed = {} if model is None else jax.tree.map(_portable, dict(model.observed))
    shapes = {name: array.shape[2:] for name, array in pointwise.items()}
    shapes |= {name: array.shape for name, array in observed.items()}
    shapes |= {name: array.shape[2:] for name, array in drawn.items()}
    given = _given_axes(dims, shapes)

    def group(arrays: _Arrays, leading: tuple[str, ...]) -> _Group:
        axes = {}
        for name, array in arrays.items():
            shape = array.shape[len(leading) :]
            own = _model_axes(model, name, shape, shapes)
            axes[name] = given[name][: len(shape)] if name in given else own
        return _named(arrays, axes, leading)

    groups = {
        "posterior": group(drawn, _SAMPLE_DIMS),
        "sample_stats": sample_stats,
        "log_likelihood": group(pointwise, _SAMPLE_DIMS),
        "observed_data": group(observed, ()),
    }
    sizes = _sizes([item for each in groups.values() for item in each.items()])
    labels = _labels(sizes, _model_coords(model, sizes) | dict(coords))
    return assemble({name: _dataset(each, labels) for name, each in groups.items() if each})


def posterior(record: Record) -> dict[str, np.ndarray]:
    """A copy of each leaf of the draws, by name."""
    names = record.stored.leaf_names()
    return dict(zip(names, map(_portable, jax.tree.leaves(record.draws.position)), strict=True))


def statistics(record: Record) -> _Group:
    """The contents of `sample_stats`, under ArviZ's names."""
    draws = record.draws
    named = {"lp": draws.logdensity, "diverging": draws.diverging, "step_size": draws.step_size}
    if record.is_exact:
        named["acceptance_rate"] = draws.acceptance
    return {name: (_SAMPLE_DIMS, _portable(values)) for name, values in named.items()}


def assemble(groups: Mapping[str, Any]) -> Any:
    """Put datasets in the installed ArviZ's container."""
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def require_draws(result: Result, module: str) -> None:
    """ArviZ would take a posterior with no draws, and fail only when it is used."""
    if record_of(result).draws.logdensity.size:
        return
    error = ValueError(
        f"There are no draws to return. {' '.join(result.warnings())} The run is this error's "
        f"`result`, or `sys.last_value.result` at a prompt. Pass it to {module}.resume, and "
        f"what that returns to {module}.to_inference_data."
    )
    error.result = result  # type: ignore[attr-defined]
    raise error


def _pointwise(record: Record, log_likelihood: bool) -> _Arrays:
    if not isinstance(log_likelihood, bool | np.bool_):
        raise TypeError(f"log_likelihood must be True or False, but got {log_likelihood!r}.")
    if not log_likelihood:
        return {}
    if record.form.variables is None:
        raise ValueError(
            "log_likelihood needs the model, which a result of prlmc_jax.sample or of load does "
            "not hold. For a NumPyro model, resume the run with prlmc_jax.numpyro.resume, or pass "
            "result.get_samples() to numpyro.infer.log_likelihood."
        )
    return record.form.variables.log_likelihood(record.draws.position)


def _dataset(group: _Group, labels: Mapping[str, Any]) -> Any:
    used = {axis: labels[axis] for axes, _ in group.values() for axis in axes}
    sample_dims = {"sample_dims": list(_SAMPLE_DIMS)} if "chain" in used else {}
    return xarray.Dataset(group, used, ATTRIBUTES | sample_dims)


def _portable(leaf: Any) -> np.ndarray:
    """An array on the host. Neither ArviZ's statistics nor netCDF handle 16-bit floats."""
    is_short = jnp.issubdtype(leaf.dtype, np.floating) and leaf.dtype.itemsize < 4
    copy = True if np.size(leaf) < _LARGEST_COPIED else None
    return np.array(leaf, np.float32 if is_short else None, copy=copy)


def _mapping(name: str, value: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict with names for keys, but got {value!r}.")
    return value or {}


def _given_axes(
    dims: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[str, ...]]:
    for name in dims:
        if name not in shapes:
            raise ValueError(f"dims has the key {name!r}, but the draws hold only {list(shapes)}.")
    return {name: _axes(name, axes, shapes[name]) for name, axes in dims.items()}


def _model_axes(
    model: Variables | None, name: str, shape: tuple[int, ...], reserved: Collection[str]
) -> tuple[str | None, ...]:
    """The model's name for each axis, where xarray can use it."""
    if model is None:
        return (None,) * len(shape)
    # A log likelihood lacks the last axes of an observation, those of one event.
    axes = model.axes_of(name, shape + np.shape(model.observed.get(name, 0))[len(shape) :])
    names = [axis.name and axis.name.replace("/", ".") for axis in axes[: len(shape)]]
    return tuple(
        None if axis in reserved or axis in _SAMPLE_DIMS or names.count(axis) > 1 else axis
        for axis in names
    )


def _model_coords(model: Variables | None, sizes: Mapping[str, int]) -> dict[str, Any]:
    return {
        axis.name: _vector(axis.labels)
        for axes in (model.axes.values() if model else ())
        for axis in axes
        if axis.name and axis.labels is not None and sizes.get(axis.name) == axis.size
    }


def _vector(labels: Sequence[Any]) -> np.ndarray:
    """One item for each label, even if the labels are tuples."""
    has_tuples = any(isinstance(label, tuple) for label in labels)
    return np.fromiter(labels, object) if has_tuples else np.asarray(labels)


def _named(
    arrays: _Arrays, known: Mapping[str, tuple[str | None, ...]], leading: tuple[str, ...]
) -> _Group:
    """Name every array and axis. xarray would take an array with an axis's name for its labels."""
    axis_names = {*_SAMPLE_DIMS, *(axis for axes in known.values() for axis in axes if axis)}
    taken = {*arrays, *axis_names}
    group: _Group = {}
    for name, array in arrays.items():
        new_name = name
        if name in axis_names or "/" in name or not name:  # A slash would name a group.
            new_name = _unused(name.replace("/", ".") or "_", taken)
        axes = [axis or _unused(f"{new_name}_dim_{i}", taken) for i, axis in enumerate(known[name])]
        taken.update([new_name, *axes])
        group[new_name] = ((*leading, *axes), array)
    return group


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


def _sizes(variables: Sequence[tuple[str, Any]]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name, (axes, array) in variables:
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
