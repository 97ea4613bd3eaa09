"""Turn the user's log density into a checked potential f = -log density on a flat vector."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model.forward_mode import in_forward_mode
from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.model.tracing import check_integers, full_precision, stage, with_leading
from prlmc_jax.runtime import checks

LogDensity: TypeAlias = Callable[..., Any]

_FORWARD_MODE = (
    "The log density has a while_loop, which has no reverse-mode gradient, so forward mode is "
    "used. A gradient then costs about as much as {} evaluations, one for each parameter. A "
    "lax.scan of fixed length would cost about 3."
)


def flat_potential(logdensity_fn: LogDensity, layout: Layout) -> Callable[..., Any]:
    """Return the function (x, *args) -> (f(x), ∇f(x))."""
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a function, but got {logdensity_fn!r}.")

    def value_and_gradient(flat: jax.Array, *args: Any) -> Any:
        def negated(flat: jax.Array) -> jax.Array:
            with full_precision():
                value = logdensity_fn(layout.unflatten(flat), *args)
            return -_real_scalar(value).astype(layout.dtype)

        if jax.sharding.get_abstract_mesh().explicit_axes:  # A gather's gradient must know it.
            flat = jax.sharding.reshard(flat, jax.sharding.PartitionSpec())
        try:
            return jax.value_and_grad(negated)(flat)
        except (ValueError, jax.errors.TracerArrayConversionError) as error:
            if "Reverse-mode differentiation does not work" in str(error):
                checks.warn(_FORWARD_MODE.format(layout.size), UserWarning)
                return jax.value_and_grad(in_forward_mode(negated))(flat)
            if isinstance(error, jax.errors.TracerArrayConversionError) or "JVP" in str(error):
                error.add_note(
                    "prlmc_jax needs a log density that JAX can differentiate. Use jax.numpy, or "
                    "call outside code by jax.pure_callback, with a gradient from jax.custom_vjp."
                )
            raise

    return value_and_gradient


def potential_of(logdensity_fn: LogDensity, layout: Layout, args: tuple[Any, ...] = ()) -> Partial:
    """Return x -> (f(x), ∇f(x)), traced now, as a pytree whose leaves are the model's data."""
    check_args(args)
    value_and_gradient = flat_potential(logdensity_fn, layout)
    point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    named, structure = jax.tree.flatten_with_path(tuple(args))
    leaves = [_as_argument(f"args{jax.tree_util.keystr(path)}", leaf) for path, leaf in named]
    data = [leaf if _is_data(leaf) else None for leaf in leaves]

    def with_data(data: list[Any], flat: jax.Array) -> Any:
        merged = [leaf if new is None else new for new, leaf in zip(data, leaves, strict=True)]
        return value_and_gradient(flat, *jax.tree.unflatten(structure, merged))

    return with_leading(stage(with_data, data, point), jax.tree.leaves(data))


def recorder_of(
    keep: Callable[[PyTree], PyTree] | None, layout: Layout
) -> tuple[Partial | None, Layout]:
    """The function from a flat position to the leaves of `keep`, if any; and the stored layout."""
    point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    if keep is None:
        return None, layout
    check_keep(keep)
    layouts = []

    def record(flat: jax.Array) -> list[jax.Array]:
        output = jax.tree.map(jnp.asarray, keep(layout.unflatten(flat)))
        layouts.append(Layout.of(output))
        return jax.tree.leaves(output)

    return stage(record, point), layouts[0]


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but got {type(args).__name__}. Write args=(data,) for one item."
        )


def check_keep(keep: Any) -> None:
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of the position, but got {keep!r}.")


def _as_argument(name: str, leaf: Any) -> Any:
    """A column of a table as an array. Integers must survive JAX's cast to 32 bits."""
    if hasattr(leaf, "to_numpy") and np.ndim(leaf) == 1:
        leaf = leaf.to_numpy()
    if isinstance(leaf, np.ndarray | np.integer):
        check_integers(name, leaf)
    return leaf


def _is_data(leaf: Any) -> bool:
    """Arrays and floats may change between calls. Anything else may set a shape or a branch."""
    if isinstance(leaf, np.ndarray | np.inexact):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def _real_scalar(value: Any) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(
            f"logdensity_fn must return one real number, but it returned a "
            f"{type(value).__name__}. Return the log density alone."
        )
    array = jnp.asarray(value)
    if array.shape != () or not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"logdensity_fn must return one real number, but it returned {array.dtype} of shape "
            f"{array.shape}. Sum the terms of the log density into a floating-point scalar."
        )
    return array
