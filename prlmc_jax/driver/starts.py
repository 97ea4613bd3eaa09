"""Check where a run starts: the user's position, or the state that a resumed run left."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.host import HostDensity
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.model import Density, Model, opened_anywhere
from prlmc_jax.model.point import Evaluate
from prlmc_jax.results import tree_json
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.warmup.state import State

_LARGEST_SHIFT = 0.02  # standard deviations: far above rounding, and below Monte Carlo error
_MISMATCH = (
    "logdensity_fn does not match the saved state: {}. Resume with the density and args that the "
    "run used, and with its jax.default_matmul_precision if that was a lower one."
)


class ForFixedShape(NamedTuple):
    """Stands in for `initial_position` where the tuning must have a shape that is known before."""

    position: PyTree


def flatten(
    initial_position: PyTree,
    start_per_chain: bool,
    num_chains: int | None,
    in_64_bits: bool = False,
) -> tuple[Layout, Any]:
    """The layout, and the starts as rows. `in_64_bits` overrides their types and JAX's setting."""
    if not checks.is_traced(initial_position):
        initial_position = jax.device_get(initial_position)  # NumPy converts with no compiling.
    with jax.enable_x64(True) if in_64_bits else contextlib.nullcontext():
        position = as_position(initial_position)
        position = jax.tree.map(lambda x: x.astype(float), position) if in_64_bits else position
    if start_per_chain:
        shapes = [leaf.shape for leaf in jax.tree.leaves(position)]
        lengths = {shape[0] if shape else 0 for shape in shapes}
        if len(lengths) > 1 or 0 in lengths or num_chains not in (None, *lengths):
            raise ValueError(
                "With start_per_chain, every leaf of initial_position needs a first axis of length "
                f"num_chains, but the shapes are {shapes}."
            )
    layout = Layout.of(position, leading_axes=int(start_per_chain))
    return layout, layout.flatten(position).reshape(-1, layout.size)


def explain(evaluate: Evaluate, layout: Layout, rows: Array) -> str:
    """Say what is not finite at a bad start, and in which leaves."""

    def not_finite(flat: Any) -> str:
        leaves = layout.split(np.asarray(flat), cast=False)
        named = zip(layout.leaf_names(), leaves, strict=True)
        return ", ".join(repr(name) for name, leaf in named if not np.isfinite(leaf).all())

    names = [f"the start of chain {i}" for i in range(len(rows))] if len(rows) > 1 else []
    starts = list(zip(names or ["initial_position"], *evaluate(rows), strict=True))
    for start, point, value, _ in starts:
        if not_finite(point):
            return f"{not_finite(point)} is not finite in {start}. Start from finite numbers."
        if not np.isfinite(value):
            return (
                f"The log density is {-value} at {start}. Check "
                f"{_suspects(evaluate, layout, point)} and the data, and start inside the support."
            )
    for start, _, value, gradient in starts:
        if not_finite(gradient):
            return (
                f"The gradient by {not_finite(gradient)} is not finite at {start}, where the log "
                f"density is {-value}, nor at any point nearby that was tried. Start elsewhere, or "
                "look for a jnp.where whose unused branch has no gradient, such as one on NaN data."
            )
    return "The log density or its gradient is not finite at initial_position. Start elsewhere."


@contextlib.contextmanager
def opened_for_saved(density: Density, layout: Layout, *rest: Any) -> Iterator[Model]:
    """Like `opened_anywhere`, but it says why a density cannot be traced on a saved position."""
    is_host = isinstance(density, HostDensity)
    if not is_host and jax.dtypes.canonicalize_dtype(layout.dtype) != layout.dtype:
        raise ValueError(
            'The run has 64-bit numbers. Call jax.config.update("jax_enable_x64", True) first.'
        )
    with contextlib.ExitStack() as stack:
        with contextlib.nullcontext() if is_host else _explained(layout):
            model = stack.enter_context(opened_anywhere(density, layout, *rest))
        yield model


@contextlib.contextmanager
def _explained(layout: Layout) -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if tree_json.has_stand_ins(layout.example()):
            raise ValueError(
                "The position holds a class of your own, which a file cannot bring back, and its "
                f"stand-in gave {error!r}. Load the run with load(path, like=position)."
            ) from error
        raise ValueError(_MISMATCH.format(f"on the saved position it raises {error!r}")) from error


def confirmed(evaluate: Evaluator, state: State) -> State:
    """The state after one more round, which shows that the density is still the same.

    Rounding can hide a change in a large log density, but not the change in its gradient.
    """
    saved = state.points
    if not np.isfinite(saved.value).any():  # The run was cut short in its search.
        if not state.log:
            return state
        saved = state.log[0].at(state.log[0].is_finite())
    rows = np.arange(evaluate.width) % len(saved.value)
    found = evaluate.round(saved.position[rows]).at(np.s_[: len(saved.value)])
    eps = np.finfo(saved.value.dtype).eps
    allowed = 64 * eps * abs(saved.value) + 100 * np.sqrt(eps) + 8 * state.tuning.round_off
    if (abs(found.value - saved.value) > allowed).any() or not np.isfinite(found.value).all():
        raise ValueError(_MISMATCH.format("it gives other values at the chains' last positions"))
    if saved is not state.points:
        return state
    # In the learnt coordinates, a gradient changes by as many sds as the posterior has moved.
    old, new = (state._replace(points=points).located().seen.gradient for points in (saved, found))
    shifts = abs(new - old).max(axis=1)[saved.is_finite()]
    if len(shifts) and np.median(shifts) > _LARGEST_SHIFT:
        raise ValueError(_MISMATCH.format("it has other gradients at the chains' last positions"))
    return state._replace(points=found)


def _suspects(evaluate: Evaluate, layout: Layout, point: np.ndarray) -> str:
    """The leaves for which a move makes the density finite, or all of them if none does."""
    names = layout.leaf_names()
    sizes = [int(np.prod(leaf.shape)) for leaf in layout.leaves]
    owner = np.repeat(np.arange(len(names)), sizes)

    def cures(leaf: int) -> bool:
        trials = [np.where(owner == leaf, value, point) for value in (0.5, -0.5, 0, 2, 100)]
        return bool(np.isfinite(evaluate(np.array(trials, point.dtype)).value).any())

    suspects = [name for leaf, name in enumerate(names[:50]) if cures(leaf)]
    return ", ".join(map(repr, suspects or names))
