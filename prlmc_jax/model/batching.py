"""Evaluate one round: a batch of gradients, by `vmap`, in chunks or across devices."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jax.tree_util import Partial

from prlmc_jax.runtime import checks, devices, programs
from prlmc_jax.runtime.arrays import fetch
from prlmc_jax.runtime.devices import Devices

Tree = TypeVar("Tree")

_HOST = "cpu"  # the platform on which NumPy reads a gradient with no copy
# JAX copies an argument of a callback this large on a thread of the pool that runs programs. With
# one core there is none to spare, and the callback waits for ever.
_LARGEST_FOR_A_CALLBACK = 100 * 1024  # bytes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batching:
    """How the gradients of a round are divided, and where the sampler's own arrays lie."""

    devices: tuple[Any, ...] | None = None
    axis_name: Hashable | None = None
    batch_size: int | None = None
    home: Sharding | None = None  # None is JAX's default device

    @classmethod
    def checked(
        cls, given: Devices, axis_name: Hashable | None, batch_size: int | None
    ) -> "Batching":
        if given is not None and axis_name is not None:
            raise ValueError(
                "Pass devices or axis_name, not both: devices shards the round for you, and "
                "axis_name shards it over an axis of your own pmap or shard_map."
            )
        size = None if batch_size is None else checks.count("batch_size", batch_size)
        if given is None:
            return cls(None, axis_name, size)
        chosen = devices.checked(given)
        return cls(chosen, None, size, NamedSharding(devices.mesh_of(chosen), PartitionSpec()))

    def beside(self, data: Any) -> "Batching":
        """With its home on the user's mesh or where they have put the data, if it has none yet."""
        if self.home is not None or checks.is_inside_transformation():
            return self
        return dataclasses.replace(self, home=devices.home_of(data))

    @property
    def device(self) -> Any:
        """One that this host runs rounds on."""
        if self.home is None:
            chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
            return (
                chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
            )
        return min(self.home.addressable_devices, key=operator.attrgetter("id"))

    @property
    def is_accelerated(self) -> bool:
        return bool(self.device.platform != _HOST)

    @property
    def spans_hosts(self) -> bool:
        return self.home is not None and not self.home.is_fully_addressable

    def place(self, tree: Tree) -> Tree:
        """Copy arrays to every device that will need them."""
        if self.home is None or checks.is_traced(tree):
            return tree
        return devices.placed(tree, self.home)

    @contextlib.contextmanager
    def tracing(self, args: Tree) -> Iterator[Tree]:
        """Enter the mesh on which a density of these `args` is to be traced and run, if any.

        `devices` make one of their own, so they take the data off the user's, and leave it.
        """
        if checks.is_inside_transformation():
            yield args
        elif self.devices is not None:
            with jax.set_mesh(None):
                yield jax.tree.map(lambda x: self.place(x) if isinstance(x, jax.Array) else x, args)
        else:
            mesh = getattr(devices.home_of(args), "mesh", None)
            with jax.set_mesh(mesh if mesh and mesh.explicit_axes else jax.sharding.get_mesh()):
                yield args

    def uploaded(self, data: Tree) -> Tree:
        """Like `place`, for arrays that many calls will read, and that must not travel for each."""
        return self.place(data) if self.home else jax.device_put(data)

    def of_first_device(self, tree: Tree) -> Tree:
        """The values as the first of the `devices` has them. All hosts must ask at one point."""
        if checks.is_traced(tree):
            return tree if self.devices is None else devices.of_first_device(self.devices, tree)
        return (
            fetch(devices.of_first_device(self.everywhere, fetch(tree)))
            if self.spans_hosts
            else tree
        )

    def any_host(self, flag: bool) -> bool:
        """Whether the flag is set in any process that shares the run. All of them must ask."""
        return devices.any_host(self.everywhere, flag)

    def safe_for(self, potential: Partial) -> "Batching":
        """With batches so small that no callback of the potential gets a large argument."""
        inputs = (x.aval for each in programs.callbacks(potential) for x in each.invars)
        largest = max((each.size * each.dtype.itemsize for each in inputs), default=0)
        if not largest or self.is_accelerated:
            return self
        most = max((_LARGEST_FOR_A_CALLBACK - 1) // largest, 1)
        return dataclasses.replace(self, batch_size=min(self.batch_size or most, most))

    def evaluate(self, potential: Partial, points: jax.Array) -> Any:
        """The potential, shape (n,), and its gradient, shape (n, p), at n points."""
        if self.devices is not None:
            share = functools.partial(_on_axis, axis_name=devices.AXIS, batch_size=self.batch_size)
            try:
                return devices.on_each(self.devices, share, potential, points)
            except ValueError as error:
                if "mesh" in str(error).lower():
                    error.add_note(
                        "devices copies the data to each device, so the density must not use a "
                        "mesh of yours. Leave out devices to sample the data where they lie, or "
                        "pass them through jax.device_get first."
                    )
                raise
        if self.axis_name is not None:
            return _on_axis(potential, points, self.axis_name, self.batch_size)
        return _on_one_device(potential, points, self.batch_size)

    @property
    def everywhere(self) -> tuple[Any, ...]:
        """All the devices of a run that spans hosts. The first one decides."""
        assert self.home is not None
        return self.devices or devices.checked(
            sorted(self.home.device_set, key=operator.attrgetter("id"))
        )


def varying_axes(*types: Any) -> frozenset[Hashable]:
    """The mesh axes along which a `shard_map` that checks them knows these types to differ."""
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varying(array: jax.Array, axes: frozenset[Hashable]) -> jax.Array:
    """Mark `array` as differing along `axes`, as the start of a loop must be if its end is."""
    missing = tuple(axes - varying_axes(jax.typeof(array)))
    return lax.pcast(array, missing, to="varying") if missing else array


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
    share = -(-len(points) // devices.axis_size(axis_name))
    rows = lax.axis_index(axis_name) * share + jnp.arange(share, dtype=jnp.int32)
    mine = points[jnp.minimum(rows, len(points) - 1)]  # Spare rows repeat the last point.
    values, gradients = _on_one_device(potential, mine, batch_size)
    packed = jnp.concatenate([values[:, None], gradients], axis=1)
    # Where shard_map does not check what varies, only a plain gather has the right derivative.
    to = "invarying" if varying_axes(jax.typeof(packed)) else "varying"
    packed = lax.all_gather(packed, axis_name, tiled=True, to=to)[: len(points)]
    return packed[:, 0], packed[:, 1:]
