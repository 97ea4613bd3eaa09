"""A run's state as named arrays and a description in JSON, which is how a file holds it."""

import dataclasses
import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.statistics import Statistics
from prlmc_jax.sampler.tuning import Tuning
from prlmc_jax.sampler.umbrella import Umbrella
from prlmc_jax.transport import interpolation
from prlmc_jax.transport.affine import Affine
from prlmc_jax.transport.base import Composed
from prlmc_jax.transport.bend import Bend
from prlmc_jax.transport.field import Core, Field, Level, Sums
from prlmc_jax.transport.flow import Flow
from prlmc_jax.transport.mixture import Mixture
from prlmc_jax.transport.triangular import Triangular
from prlmc_jax.warmup.state import Choice, Modes, Phase, Plan, State

# The file's name for each kind of part, and its names for that part's fields, in their order. So a
# class or a field can be renamed freely. To add, drop or reorder one needs a new version.
_KINDS: dict[Any, tuple[str, str]] = {
    State: (
        "state",
        "key plan tuning starts points modes history current kept windows due phase rounds "
        "warmup_rounds age window_length window_end epoch are_starts_free log",
    ),
    Plan: (
        "plan",
        "width num_midpoints kernel warms_with_window target_accept min_warmup may_use_field",
    ),
    Tuning: (
        "tuning",
        "mixture step_sizes friction spacing target_bias hottest round_off offset is_exact "
        "may_jump umbrella",
    ),
    Umbrella: ("umbrella", "rates strength mean"),
    Point: ("points", "position value gradient"),
    Modes: ("modes", "positions weights missing num_labels is_ridge"),
    History: ("history", "model seen modes chains ages"),
    Statistics: (
        "sums",
        "time chain_rounds slots divergences exits heat worst_heat heat_direction kinetic virial "
        "virial_squared exit_speeds jumps worst_virial worst_virial_squared rejections gaps visits "
        "losses",
    ),
    Mixture: ("mixture", "maps weights"),
    Composed: ("composed", "layers"),
    Affine: ("affine", "center scale basis stretch"),
    Bend: ("bend", "center scale lineage warps"),
    Triangular: ("lineage", "parents roles weights size depth"),
    Flow: ("flow", "orders inner outer"),
    Field: (
        "field",
        "order places center root tails splines spreads log_ratios shifts pairs core levels sums "
        "log_scale",
    ),
    interpolation.Tails: ("tails", "lower upper"),
    interpolation.Splines: ("splines", "knots pieces"),
    interpolation.Pairs: ("pairs", "lengths log_ratios shifts"),
    Core: ("core", "basis inverse_basis center log_stretches is_additive"),
    Level: ("level", "neighbours slopes start"),
    Sums: ("constraints", "members gains log_shrinks"),
}
_BY_NAME = {name: (kind, fields.split()) for kind, (name, fields) in _KINDS.items()}
_ENUMS: dict[str, Any] = {"choice": Choice, "phase": Phase}


def of(state: Any, root: str = "state") -> tuple[Any, dict[str, Array]]:
    """Of a state, or its part at `root`. The description gives kinds, and the arrays' shapes."""
    arrays: dict[str, Array] = {}

    def described(part: Any, path: str) -> Any:
        if type(part) in _KINDS:
            name, fields = _KINDS[type(part)]
            values = part if isinstance(part, tuple) else _values(part)
            named = zip(fields.split(), values, strict=True)
            return {"kind": name} | {key: described(value, f"{path}.{key}") for key, value in named}
        if isinstance(part, tuple):
            return [described(item, f"{path}.{index}") for index, item in enumerate(part)]
        if isinstance(part, np.ndarray | np.generic):
            arrays[path] = np.asarray(part)
            return {"kind": "array", "shape": part.shape, "dtype": part.dtype.name}
        if isinstance(part, Choice | Phase):
            return {"kind": type(part).__name__.lower(), "value": part.value}
        return {"kind": "plain", "value": part}

    return described(state, root), arrays


def gathered(description: Any, arrays: Mapping[str, Array]) -> State:
    """The inverse of `of`."""

    def part(described: Any, path: str) -> Any:
        if isinstance(described, list):
            return tuple(part(item, f"{path}.{index}") for index, item in enumerate(described))
        if (kind := described["kind"]) in _BY_NAME:
            build, fields = _BY_NAME[kind]
            return build(*(part(described[name], f"{path}.{name}") for name in fields))
        if kind != "array":
            return _ENUMS.get(kind, lambda same: same)(described["value"])
        array = arrays[path]
        if (list(array.shape), array.dtype.name) != (list(described["shape"]), described["dtype"]):
            raise ValueError(f"{path} is {array.dtype} of shape {array.shape}, not {described}")
        return array

    state: State = part(description, "state")
    return state


def packed(state: State, extra: Any) -> Array:
    """Bytes that hold a state, and anything that JSON can."""
    described, arrays = of(state)
    index = [(name, array.dtype.name, array.shape) for name, array in arrays.items()]
    header = json.dumps([described, index, extra]).encode() + b"\n"
    return np.frombuffer(b"".join([header, *map(np.ndarray.tobytes, arrays.values())]), np.uint8)


def unpacked(data: Array) -> tuple[State, Any]:
    """The inverse of `packed`. Spare bytes may follow."""
    stream = io.BytesIO(data.tobytes())
    (described, index, extra), arrays = json.loads(stream.readline()), {}
    for name, dtype, shape in index:
        arrays[name] = np.empty(shape, dtype)
        stream.readinto(arrays[name].reshape(-1).data)
    return gathered(described, arrays), extra


def _values(instance: Any) -> list[Any]:
    return [getattr(instance, field.name) for field in dataclasses.fields(instance)]
