"""Check where a run starts: the user's position, or the snapshot that a resumed run left."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from prlmc_jax.model import checks
from prlmc_jax.model.batching import Setup
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, potential_of
from prlmc_jax.sampler import stages
from prlmc_jax.sampler.stages import Run, Snapshot

DEFAULT_CHAINS = 16
_MISMATCH = (
    "logdensity_fn does not match the saved state: {}. Resume with the density and args that the "
    "run used."
)


def flatten(
    initial_position: PyTree, start_per_chain: bool, num_chains: int | None
) -> tuple[Layout, Any, int]:
    """The layout, the start with shape (p,) or (chains, p), and the number of chains."""
    if not checks.is_traced(initial_position):
        initial_position = jax.device_get(initial_position)  # NumPy reshapes with no compiling.
    position = as_position(initial_position)
    if num_chains is not None:
        num_chains = checks.count("num_chains", num_chains)
    if start_per_chain:
        lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(position)}
        if len(lengths) > 1 or 0 in lengths or num_chains not in (None, *lengths):
            raise ValueError(
                "With start_per_chain, every leaf of initial_position needs a first axis of length "
                f"num_chains, but the shapes are {jax.tree.map(np.shape, position)}."
            )
        (num_chains,) = lengths
    layout = Layout.of(position, leading_axes=int(start_per_chain))
    return layout, layout.flatten(position), num_chains or DEFAULT_CHAINS


def explain(potential: Partial, layout: Layout, points: Any) -> str:
    """Say what is not finite at a bad start, and in which leaves."""

    def culprits(flat: Any) -> str:
        leaves = jax.tree.leaves(layout.unflatten(np.asarray(flat), cast=False))
        named = zip(layout.leaf_names(), leaves, strict=True)
        return ", ".join(repr(name) for name, leaf in named if not np.isfinite(leaf).all())

    for chain, point in enumerate(np.atleast_2d(points)):
        start = f"the start of chain {chain}" if points.ndim == 2 else "initial_position"
        value, gradient = potential(point)
        if culprits(point):
            return f"{culprits(point)} is not finite in {start}. Start from finite numbers."
        if culprits(gradient):
            return (
                f"The gradient by {culprits(gradient)} is not finite at {start}, where the log "
                f"density is {-value}. Start inside the support and off any kink."
            )
        if not np.isfinite(value):
            return (
                f"The log density is {-value} at {start}. Check "
                f"{_suspects(potential, layout, point)} and the data, and start inside the support."
            )
    return "The log density or its gradient is not finite at initial_position. Start elsewhere."


def check_fit(logdensity_fn: LogDensity, layout: Layout, args: tuple[Any, ...]) -> None:
    """Raise if the density cannot even be evaluated on a saved position."""
    try:
        potential_of(logdensity_fn, layout, args)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(_MISMATCH.format(f"on the saved position it raises {error!r}")) from error


def reopen(potential: Partial, setup: Setup, snapshot: Snapshot) -> Run:
    """Take the first round after a snapshot, which shows whether the density is still the same."""
    run = stages.start(setup, setup.batching.place(snapshot))
    run, _, _ = stages.advance(potential, setup, run, np.int32(1), np.int32(snapshot.rounds + 1))
    saved, found = np.asarray(snapshot.logdensities), np.asarray(run.chains.logdensity)
    eps = np.finfo(saved.dtype).eps
    differs = np.abs(found - saved) > 64 * eps * np.abs(saved) + 100 * np.sqrt(eps)
    if differs.any() or run.stage.exits > 0:
        raise ValueError(_MISMATCH.format("it gives other values at the chains' last positions"))
    return run  # type: ignore[no-any-return]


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
