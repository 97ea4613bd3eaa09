"""Evaluate one round: a batch of gradients, by `vmap`, in chunks or across devices."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from prlmc_jax.model import checks

Devices: TypeAlias = int | Sequence[Any] | None
_AXIS = "prlmc_jax_midpoints"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batching:
    """How the gradients of a round are divided."""

    devices: tuple[Any, ...] | None = None
    axis_name: Hashable | None = None
    batch_size: int | None = None

    @classmethod
    def checked(
        cls, devices: Devices, axis_name: Hashable | None, batch_size: int | None
    ) -> "Batching":
        if devices is not None and axis_name is not None:
            raise ValueError(
                "Pass devices or axis_name, not both: devices shards the round for you, and "
                "axis_name shards it over an axis of your own pmap or shard_map."
            )
        chosen = None if devices is None else _find_devices(devices)
        if chosen and set(chosen).isdisjoint(jax.local_devices(backend=chosen[0].platform)):
            raise ValueError(
                f"devices={devices!r} includes no device of process {jax.process_index()}. Pass "
                "jax.devices() on every host to share a run, or jax.local_devices() for its own."
            )
        size = None if batch_size is None else checks.count("batch_size", batch_size)
        return cls(chosen, axis_name, size)

    @property
    def spans_hosts(self) -> bool:
        return len({device.process_index for device in self.devices or ()}) > 1

    def place(self, tree: Any) -> Any:
        """Copy arrays to every device that will need them, so that no later call has to."""
        if self.devices is None or checks.is_traced(tree):
            return jax.device_put(tree)
        everywhere = NamedSharding(Mesh(self.devices, (_AXIS,)), PartitionSpec())
        if everywhere.is_fully_addressable:
            return jax.device_put(tree, everywhere)
        # Each host has its own copy, which device_put would gather from all hosts to compare.
        return jax.jit(_identity, out_shardings=everywhere)(jax.device_get(tree))

    def evaluate(self, potential: Partial, points: jax.Array) -> Any:
        """The potential, shape (n,), and its gradient, shape (n, p), at n points."""
        chex.assert_rank(points, 2)
        if self.devices is not None:
            try:
                return _on_devices(potential, points, self.devices, self.batch_size)
            except ValueError as error:
                if "mesh" in str(error).lower():
                    error.add_note(
                        "devices places the data itself, so the density must not close over "
                        "arrays on a mesh of yours. Pass them through jax.device_get first, or "
                        "give them to sample in args."
                    )
                raise
        if self.axis_name is not None:
            return _on_axis(potential, points, self.axis_name, self.batch_size)
        return _on_one_device(potential, points, self.batch_size)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Setup:
    """The choices that shape the compiled program."""

    num_chains: int
    num_midpoints: int
    batching: Batching = dataclasses.field(default_factory=Batching)
    split: bool = True
    """Whether the force of N(0, I) is solved exactly. Only the benchmarks turn this off."""

    @property
    def width(self) -> int:
        return self.num_chains * self.num_midpoints


def varying_axes(*types: Any) -> frozenset[Hashable]:
    """The mesh axes along which a `shard_map` that checks them knows these types to differ."""
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varying(array: jax.Array, axes: frozenset[Hashable]) -> jax.Array:
    """Mark `array` as differing along `axes`, as the start of a loop must be if its end is."""
    missing = tuple(axes - varying_axes(jax.typeof(array)))
    return lax.pcast(array, missing, to="varying") if missing else array


def _identity(tree: Any) -> Any:
    return tree


def _on_one_device(potential: Partial, points: jax.Array, batch_size: int | None) -> Any:
    try:
        if batch_size is None or batch_size >= len(points):
            return jax.vmap(potential)(points)
        return lax.map(potential, points, batch_size=batch_size)
    except NotImplementedError:  # Code outside JAX may have no batching rule.
        return lax.map(potential, points)
    except TypeError as error:
        if varying_axes(jax.typeof(points)):
            error.add_note("If the density holds a loop, pass check_vma=False to jax.shard_map.")
        raise


def _on_axis(
    potential: Partial, points: jax.Array, axis_name: Hashable, batch_size: int | None
) -> Any:
    """Every device holds all the points, evaluates its share and gathers the others'."""
    try:
        num_devices = lax.axis_size(axis_name)
    except NameError as error:
        raise ValueError(
            f"axis_name={axis_name!r} names no axis here. Call the sampler inside a jax.pmap or "
            "jax.shard_map over that axis, or pass devices instead."
        ) from error
    share = -(-len(points) // num_devices)
    rows = lax.axis_index(axis_name) * share + jnp.arange(share, dtype=jnp.int32)
    mine = points[jnp.minimum(rows, len(points) - 1)]  # Spare rows repeat the last point.
    values, gradients = _on_one_device(potential, mine, batch_size)
    packed = jnp.concatenate([values[:, None], gradients], axis=1)
    # Where shard_map does not check what varies, only a plain gather has the right derivative.
    to = "invarying" if varying_axes(jax.typeof(packed)) else "varying"
    packed = lax.all_gather(packed, axis_name, tiled=True, to=to)[: len(points)]
    return packed[:, 0], packed[:, 1:]


def _on_devices(
    potential: Partial, points: jax.Array, devices: tuple[Any, ...], batch_size: int | None
) -> Any:
    def share(_: jax.Array | None, potential: Partial, points: jax.Array) -> Any:
        return _on_axis(potential, points, _AXIS, batch_size)

    if jax.process_count() > 1:  # Inside jit, pmap reaches only this host's devices.
        mesh, whole = Mesh(devices, (_AXIS,)), PartitionSpec()
        across = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return across(None, potential, points)
    mapped = jax.pmap(share, _AXIS, in_axes=(0, None, None), out_axes=None, devices=devices)
    return mapped(jnp.zeros(len(devices), points.dtype), potential, points)  # pmap must map one.


def _find_devices(devices: int | Sequence[Any]) -> tuple[Any, ...]:
    available = jax.devices()
    if not isinstance(devices, Sequence) and jnp.ndim(devices) == 0:
        wanted = checks.count("devices", devices)
        if wanted > len(available):
            raise ValueError(
                f"devices={wanted}, but JAX sees only {len(available)}. Ask for fewer, or call "
                "jax.distributed.initialize to join several hosts."
            )
        return tuple(available[:wanted])
    chosen = tuple(devices)  # type: ignore[arg-type]
    is_device = [isinstance(device, jax.Device) for device in chosen]
    if not chosen or not all(is_device) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"devices must be a count or distinct items of jax.devices(), but got {devices!r}."
        )
    return chosen
