"""What a run has produced so far: the raw material of a result and of a saved file."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from prlmc_jax.model.layout import Layout, PyTree
from prlmc_jax.sampler.round import Draw
from prlmc_jax.sampler.stages import Snapshot


class Ending(enum.IntEnum):
    """Why a run stopped. Saved files hold these numbers."""

    FINISHED = 0
    MAX_ROUNDS = 1
    INTERRUPTED = 2
    NOT_MIXING = 3
    MEMORY = 4
    HOPELESS = 5


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """The fixed facts about a run."""

    layout: Layout
    num_midpoints: int
    stores_position: bool
    keep: Callable[[PyTree], PyTree] | None = None
    """What it stores otherwise. A saved file cannot hold this function."""


class Record(NamedTuple):
    form: Form
    snapshot: Snapshot
    draws: Draw  # leading axes (chain, draw); `position` is the stored pytree
    ending: Any  # an `Ending`, as an array
