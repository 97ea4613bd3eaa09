"""Check where a run starts: the user's position, or the snapshot that a resumed run left."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.engine.setup import Setup
from prlmc_jax.engine.snapshot import Snapshot
from prlmc_jax.model.batching import in_rounds
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, potential_of
from prlmc_jax.results import tree_json
from prlmc_jax.runtime import checks, compiling
from prlmc_jax.runtime.anywhere import constant, fetch, integer
from prlmc_jax.transport.field import Field

_LARGEST_SHIFT = 0.02  # standard deviations: far above rounding, and below Monte Carlo error
_seen = compiling.seldom_called(Field.pulled_back)
_MISMATCH = (
    "logdensity_fn does not match the saved state: {}. Resume with the density and args that the "
    "run used, and with its jax.default_matmul_precision if that was a lower one."
)


def flatten(
    initial_position: PyTree, start_per_chain: bool, num_chains: int | None
) -> tuple[Layout, Any]:
    """The layout, and the start with shape (p,) or (chains, p)."""
    if not checks.is_traced(initial_position):
        initial_position = jax.device_get(initial_position)  # NumPy converts with no compiling.
    position = as_position(initial_position)
    if start_per_chain:
        shapes = [leaf.shape for leaf in jax.tree.leaves(position)]
        lengths = {shape[0] if shape else 0 for shape in shapes}
        if len(lengths) > 1 or 0 in lengths or num_chains not in (None, *lengths):
            raise ValueError(
                "With start_per_chain, every leaf of initial_position needs a first axis of length "
                f"num_chains, but the shapes are {shapes}."
            )
    layout = Layout.of(position, leading_axes=int(start_per_chain))
    return layout, layout.flatten(position)


def explain(potential: Partial, layout: Layout, points: Any) -> str:
    """Say what is not finite at a bad start, and in which leaves."""

    def culprits(flat: Any) -> str:
        leaves = layout.split(np.asarray(flat), cast=False)
        named = zip(layout.leaf_names(), leaves, strict=True)
        return ", ".join(repr(name) for name, leaf in named if not np.isfinite(leaf).all())

    rows = np.atleast_2d(points)
    names = [f"the start of chain {i}" for i in range(len(rows))] if points.ndim == 2 else []
    starts = list(zip(names or ["initial_position"], rows, map(potential, rows), strict=True))
    for start, point, (value, _) in starts:
        if culprits(point):
            return f"{culprits(point)} is not finite in {start}. Start from finite numbers."
        if not np.isfinite(value):
            return (
                f"The log density is {-value} at {start}. Check "
                f"{_suspects(potential, layout, point)} and the data, and start inside the support."
            )
    for start, _, (value, gradient) in starts:
        if culprits(gradient):
            return (
                f"The gradient by {culprits(gradient)} is not finite at {start}, where the log "
                f"density is {-value}, nor at any point nearby that was tried. Start elsewhere, or "
                "look for a jnp.where whose unused branch has no gradient, such as one on NaN data."
            )
    return "The log density or its gradient is not finite at initial_position. Start elsewhere."


def potential_for_saved(
    logdensity_fn: LogDensity, layout: Layout, args: tuple[Any, ...]
) -> Partial:
    """The potential, or an error that says why it cannot even be traced on a saved position."""
    try:
        return potential_of(logdensity_fn, layout, args)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if tree_json.has_stand_ins(layout.example()):
            raise ValueError(
                "The position holds a class of your own, which a file cannot bring back, and its "
                f"stand-in gave {error!r}. Load the run with load(path, like=position)."
            ) from error
        raise ValueError(_MISMATCH.format(f"on the saved position it raises {error!r}")) from error


def confirmed(potential: Partial, setup: Setup, snapshot: Snapshot) -> Snapshot:
    """The snapshot after one more round, which shows that the density is still the same.

    Rounding can hide a change in a large log density, but not the change in its gradient.
    """
    saved = snapshot.points
    found = in_rounds(potential, setup.batching, setup.width, snapshot.positions)
    eps = np.finfo(saved.value.dtype).eps
    allowed = 64 * eps * np.abs(saved.value) + 100 * np.sqrt(eps) + 8 * snapshot.tuning.blur
    if (np.abs(found.value - saved.value) > allowed).any() or not np.isfinite(found.value).all():
        raise ValueError(_MISMATCH.format("it gives other values at the chains' last positions"))
    tuning, (_, modes) = snapshot.tuning, snapshot.located()
    seen = (fetch(_seen(tuning.field, x)) if tuning.field else x for x in (saved, found))
    old, new = (tuning.bend.pulled_back(tuning.unmixed(x, modes)).gradient for x in seen)
    # In the frame, a gradient changes by as many standard deviations as the posterior has moved.
    shifts = np.abs(snapshot.tuning.frame.gradient(constant(np.nan_to_num(new - old)))).max(axis=1)
    if np.median(shifts) > _LARGEST_SHIFT:
        raise ValueError(_MISMATCH.format("it has other gradients at the chains' last positions"))
    return snapshot.at(found)._replace(rounds=snapshot.rounds + integer(1))


def _suspects(potential: Partial, layout: Layout, point: np.ndarray) -> str:
    """The leaves for which a move makes the density finite, or all of them if none does."""
    names = layout.leaf_names()
    sizes = [int(np.prod(leaf.shape)) for leaf in layout.leaves]
    owner = np.repeat(np.arange(len(names)), sizes)

    def cures(leaf: int) -> bool:
        trials = (np.where(owner == leaf, value, point) for value in (0.5, -0.5, 0, 2, 100))
        return any(np.isfinite(potential(trial.astype(point.dtype))[0]) for trial in trials)

    suspects = [name for leaf, name in enumerate(names[:50]) if cures(leaf)]
    return ", ".join(map(repr, suspects or names))
