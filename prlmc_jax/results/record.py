"""What a run has produced so far: the raw material of a result and of a saved file."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.results.variables import Variables
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.warmup.state import Choice, State


class Ending(enum.IntEnum):
    """Why a run stopped. Saved files hold these numbers."""

    FINISHED = 0
    MAX_ROUNDS = 1
    INTERRUPTED = 2
    NOT_MIXING = 3
    MEMORY = 4
    HOPELESS = 5
    MAX_SECONDS = 6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """The fixed facts about a run."""

    layout: Layout
    stores_position: bool
    keep: Callable[[PyTree], PyTree] | None = None
    """What it stores otherwise. A saved file cannot hold this function."""
    spans_hosts: bool = False
    """Whether several processes made the run together, so that each holds a copy."""

    @property
    def variables(self) -> Variables | None:
        """What the modelling language knows of the run, if it came from one."""
        return self.keep if isinstance(self.keep, Variables) else None

    def check_latent(self, example: PyTree) -> None:
        """Raise unless the run came from a model whose position is a dict like `example`."""
        saved = self.layout.structure.unflatten(self.layout.leaves)
        if self.stores_position or not isinstance(saved, dict):
            raise ValueError("This result is not from a model. Use prlmc_jax.resume.")
        found, saved = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", (example, saved))
        if found != saved:
            raise ValueError(
                f"The model's latent variables are {found}, but the run's are {saved}. Resume "
                "with the model and data that the run used."
            )

    def position_names(self) -> list[str]:
        """What messages call each coordinate of the flat position."""
        if self.variables is None:
            return self.layout.names()
        return self.variables.position_names(self.layout)

    def stored_names(self, stored: Layout) -> list[str]:
        """What tables and messages call each number of a draw."""
        return stored.names() if self.variables is None else self.variables.names(stored, {})


class Note(NamedTuple):
    """Something that befell a run, and that its numbers do not show."""

    text: str
    is_fault: bool


class Record(NamedTuple):
    """Its arrays are NumPy's."""

    form: Form
    state: State
    draws: Draw  # leading axes (chain, draw); `position` is the stored pytree
    ending: Ending
    notes: tuple[Note, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether its draws pass a Metropolis step or, in warm-up, are meant to."""
        state = self.state
        return bool(
            state.tuning.is_exact if state.is_warm else state.plan.choice is not Choice.PICARD
        )

    @property
    def stored(self) -> Layout:
        return Layout.of(self.draws.position, leading_axes=2)

    def reached(self) -> Draw:
        """The draws as a list of leaves, without the NaN of a traced run that fell short."""
        draws = self.draws._replace(position=jax.tree.leaves(self.draws.position))
        count = np.isfinite(draws.logdensity).all(axis=0).sum()
        return jax.tree.map(lambda part: part[:, :count], draws)
