"""Several devices that each hold a whole copy of some arrays, and how they are kept in agreement.

The copies need not stay equal by themselves, since a GPU adds in no fixed order and two hosts may
compile differently. So the first device decides. The others take from it all that steers them.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from prlmc_jax.runtime import checks

Devices: TypeAlias = int | Sequence[Any] | None
Tree = TypeVar("Tree")

AXIS = "prlmc_jax_midpoints"


def checked(devices: int | Sequence[Any]) -> tuple[Any, ...]:
    """The devices that a count or a list stands for, with those of the lowest process first."""
    chosen = _listed(devices)
    if set(chosen).isdisjoint(jax.local_devices(backend=chosen[0].platform)):
        raise ValueError(
            f"devices={devices!r} includes no device of process {jax.process_index()}. Pass "
            "jax.devices() on every host to share a run, or jax.local_devices() for its own."
        )
    return tuple(sorted(chosen, key=lambda device: device.process_index))


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def home_of(data: Any) -> Sharding | None:
    """Whole copies on the mesh that is set, or else on the devices to which the data are tied."""
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    places = (array.sharding for array in arrays if array.committed)
    widest = max(places, key=lambda place: place.num_devices, default=None)
    mesh = jax.sharding.get_mesh()
    mesh = getattr(widest, "mesh", mesh) if mesh.empty else mesh
    return widest if mesh.empty else NamedSharding(mesh, PartitionSpec())


def placed(tree: Tree, home: Sharding) -> Tree:
    """With every array whole on each device of `home`, unless it already lies on those devices."""

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.committed and _is_within(leaf.sharding, home):
            return leaf
        if home.is_fully_addressable:
            return jax.device_put(leaf, home)
        # Each host has its own copy, which device_put would gather from all hosts to compare.
        return jax.jit(_identity, out_shardings=home)(jax.device_get(leaf))

    return jax.tree.map(place, tree)


def on_each(devices: tuple[Any, ...], fn: Callable[..., Tree], *args: Any) -> Tree:
    """`fn(*args)` on every device, along `AXIS`. It must give the same on all of them."""
    if jax.process_count() > 1:  # Inside jit, pmap reaches only this host's devices.
        mesh, whole = mesh_of(devices), PartitionSpec()
        return jax.shard_map(fn, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(*args)
    mapped = jax.pmap(
        lambda _, args: fn(*args), AXIS, in_axes=(0, None), out_axes=None, devices=devices
    )
    return mapped(jnp.zeros(len(devices), np.float32), args)


def axis_size(axis_name: Hashable) -> int:
    try:
        return lax.axis_size(axis_name)
    except NameError as error:
        raise ValueError(
            f"axis_name={axis_name!r} names no axis here. Call the sampler inside a jax.pmap or "
            "jax.shard_map over that axis, or pass devices instead."
        ) from error


def from_first(tree: Tree, axis_name: Hashable = AXIS) -> Tree:
    """Within a map over this axis, the first device's copy. Python numbers are the same on all."""

    def shared(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data, impl = jax.random.key_data(leaf), jax.random.key_impl(leaf)
            return jax.random.wrap_key_data(shared(data), impl=impl)
        mine = jnp.where(lax.axis_index(axis_name) == 0, leaf, jnp.zeros_like(leaf))
        return lax.psum(mine, axis_name).astype(leaf.dtype)

    return jax.tree.map(shared, tree) if axis_size(axis_name) > 1 else tree


@functools.partial(jax.jit, static_argnums=0)
def of_first_device(devices: tuple[Any, ...], tree: Any) -> Any:
    """The first device's copy. Every host must ask for it, with arrays of the same shapes."""
    return on_each(devices, from_first, tree)


def any_host(devices: tuple[Any, ...], flag: bool) -> bool:
    """Whether the flag is set in any process that has one of the devices. All of them must ask."""
    mesh = mesh_of(devices)
    apart, everywhere = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ([AXIS], []))
    flags = jax.make_array_from_callback((len(devices),), apart, lambda _: np.array([flag]))
    return bool(np.any(jax.device_get(jax.jit(_identity, out_shardings=everywhere)(flags))))


def _is_within(sharding: Sharding, home: Sharding) -> bool:
    if isinstance(sharding, NamedSharding) and isinstance(home, NamedSharding):
        return sharding.mesh == home.mesh
    return sharding == home


def _identity(tree: Any) -> Any:
    return tree


def _listed(devices: int | Sequence[Any]) -> tuple[Any, ...]:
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
