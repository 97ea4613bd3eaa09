"""Evaluate one round: a batch of gradients, by `vmap`, in chunks or across devices."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from prlmc_jax.model import checks, programs
from prlmc_jax.model.anywhere import Array, fetch, namespace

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

    def any_host(self, flag: bool) -> bool:
        """Whether the flag is set in any process that shares the run. All of them must ask."""
        if self.devices is None or not self.spans_hosts:
            return flag
        mesh, count = Mesh(self.devices, (_AXIS,)), len(self.devices)
        apart, everywhere = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ([_AXIS], []))
        flags = jax.make_array_from_callback((count,), apart, lambda _: np.array([flag]))
        return bool(np.any(jax.device_get(jax.jit(_identity, out_shardings=everywhere)(flags))))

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
    exact: bool = False
    """Whether a round is a Metropolis step, which takes one gradient for each chain."""

    @property
    def width(self) -> int:
        return self.num_chains * self.num_midpoints

    def flattened(self, exact: bool) -> "Setup":
        """The same width, with a chain for each gradient."""
        return Setup(self.width, 1, self.batching, exact)


class Point(NamedTuple):
    """A position, the potential there and its gradient; or a batch of them."""

    position: Array
    value: Array
    gradient: Array

    def is_finite(self) -> Array:
        xp = namespace(self)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all(axis=-1)

    def at(self, index: Any) -> "Point":
        xp = namespace(index, self)
        return Point(*(xp.asarray(part)[index] for part in self))


def one_batch(potential: Partial, batching: Batching, positions: Array) -> Point:
    """Evaluate a round. All rounds of a run have one width, and so share one compiled gradient."""
    if batching.devices is None:
        return Point(positions, *programs.call(_gradients, potential, batching, positions))
    # Only the gradients are sharded. The sampler's own arrays stay on each host's first device.
    found = programs.call(_gradients, potential, batching, fetch(positions))
    return Point(positions, *fetch(found))


def batch_bytes(potential: Partial, batching: Batching, positions: Array) -> int:
    """The working memory of `one_batch` on a device, as the compiler plans it."""
    analysis = programs.executable(_gradients, potential, batching, positions).memory_analysis()
    return 0 if analysis is None else int(analysis.temp_size_in_bytes)


def in_batches(potential: Partial, setup: Setup, positions: Array) -> Point:
    """Evaluate any number of positions in full rounds, for code that runs `anywhere`."""
    xp, (count, size) = namespace(positions), positions.shape
    padded = xp.concatenate([positions, xp.tile(positions[-1:], (-count % setup.width, 1))])
    rounds = padded.reshape(-1, setup.width, size)

    def evaluate(batch: Array) -> Point:
        return fetch(one_batch(potential, setup.batching, batch))

    if xp is np:
        found = Point(*map(np.stack, zip(*map(evaluate, rounds), strict=True)))
    else:
        found = lax.map(evaluate, rounds)
    return Point(
        positions, found.value.reshape(-1)[:count], found.gradient.reshape(-1, size)[:count]
    )


def varying_axes(*types: Any) -> frozenset[Hashable]:
    """The mesh axes along which a `shard_map` that checks them knows these types to differ."""
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varying(array: jax.Array, axes: frozenset[Hashable]) -> jax.Array:
    """Mark `array` as differing along `axes`, as the start of a loop must be if its end is."""
    missing = tuple(axes - varying_axes(jax.typeof(array)))
    return lax.pcast(array, missing, to="varying") if missing else array


def _gradients(potential: Partial, batching: Batching, positions: jax.Array) -> Any:
    return batching.evaluate(potential, positions)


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
