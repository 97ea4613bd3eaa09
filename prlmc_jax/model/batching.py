"""Evaluate one round: a batch of gradients, by `vmap`, in chunks or across devices."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jax.tree_util import Partial

from prlmc_jax.runtime import checks, compiling, devices, programs
from prlmc_jax.runtime.anywhere import Array, fetch, namespace
from prlmc_jax.runtime.devices import Devices

Tree = TypeVar("Tree")

_SEARCH_ROUNDS = 200  # about the most that `in_rounds` takes in a run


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
            return jax.local_devices()[0]
        return min(self.home.addressable_devices, key=operator.attrgetter("id"))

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

    def agreed(self, tree: Tree) -> Tree:
        """The values as the first of the `devices` has them. All hosts must ask at one point."""
        if checks.is_traced(tree):
            return tree if self.devices is None else devices.agreed(self.devices, tree)
        return fetch(devices.agreed(self._everywhere, fetch(tree))) if self.spans_hosts else tree

    def any_host(self, flag: bool) -> bool:
        """Whether the flag is set in any process that shares the run. All of them must ask."""
        return devices.any_host(self._everywhere, flag) if self.spans_hosts else flag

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

    def points(self, potential: Partial, positions: Array) -> Point:
        """Like `evaluate`, at the first device's `positions`, whatever the others have in mind."""
        positions = jnp.asarray(self.agreed(positions))
        return Point(positions, *self.evaluate(potential, positions))

    @property
    def _everywhere(self) -> tuple[Any, ...]:
        assert self.home is not None
        return self.devices or devices.checked(
            sorted(self.home.device_set, key=operator.attrgetter("id"))
        )


def in_rounds(potential: Partial, batching: Batching, width: int, positions: Array) -> Point:
    """Evaluate any number of positions, for code that runs `anywhere`.

    The rounds are all `width` wide, and so share one compiled gradient.
    """
    xp, (count, size) = namespace(positions), positions.shape
    padded = xp.concatenate([positions, xp.tile(positions[-1:], (-count % width, 1))])

    how = _compiling(potential, width)

    def evaluate(batch: Array) -> Point:
        return fetch(programs.call(_points, potential, batching, batching.place(batch), how=how))

    rounds = padded.reshape(-1, width, size)
    if xp is np:
        found = Point(*map(xp.stack, zip(*map(evaluate, rounds), strict=True)))
    else:
        found = lax.map(evaluate, rounds)
    return Point(*(part.reshape(-1, *part.shape[2:])[:count] for part in found))


def lowered_round(potential: Partial, batching: Batching, positions: Array) -> Any:
    """The program of one of those rounds, ready to compile."""
    how = _compiling(potential, len(positions))
    return programs.lowered(_points, potential, batching, batching.place(positions), how=how)


def varying_axes(*types: Any) -> frozenset[Hashable]:
    """The mesh axes along which a `shard_map` that checks them knows these types to differ."""
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varying(array: jax.Array, axes: frozenset[Hashable]) -> jax.Array:
    """Mark `array` as differing along `axes`, as the start of a loop must be if its end is."""
    missing = tuple(axes - varying_axes(jax.typeof(array)))
    return lax.pcast(array, missing, to="varying") if missing else array


def _compiling(potential: Partial, width: int) -> compiling.Compiling:
    return compiling.for_work(_SEARCH_ROUNDS * width * programs.work(potential))


def _points(potential: Partial, batching: Batching, positions: jax.Array) -> Point:
    return batching.points(potential, positions)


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
