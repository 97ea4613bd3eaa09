"""One run on several hosts. The first takes every decision, and the others evaluate what it asks.

So they stay in step even if their arithmetic differs.
"""

import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from prlmc_jax.driver.interrupts import Interrupts, Stage
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.point import Point
from prlmc_jax.model.target import Target
from prlmc_jax.runtime.arrays import Array


class Leader:
    """A `Target` that tells the other hosts of each call, so that they can join it."""

    accelerator = None

    def __init__(self, target: Target, batching: Batching) -> None:
        self._target, self._batching, self.work = target, batching, target.work

    @property
    def can_widen(self) -> bool:
        return self._target.can_widen

    def evaluate(self, positions: Array) -> Point:
        return self._target.evaluate(_broadcast(self._batching, ("evaluate", positions))[1])

    def record(self, positions: Array) -> list[Array]:
        return self._target.record(_broadcast(self._batching, ("record", positions))[1])

    def any_host(self, flag: bool) -> bool:
        _broadcast(self._batching, ("any_host", None))
        return self._batching.any_host(flag)


def shared(
    lead: Callable[[Leader], Any], target: Target, batching: Batching, interrupts: Interrupts
) -> Any:
    """What `lead` returns or raises on the first host."""
    if jax.process_index() == batching.everywhere[0].process_index:
        try:
            message = "return", lead(Leader(target, batching))
        except Exception as error:
            message = "raise", error
        kind, content = _broadcast(batching, message)
    else:
        interrupts.stage = Stage.ENDED  # To raise here would leave the others waiting.
        while (message := _broadcast(batching, None))[0] not in ("return", "raise"):
            if message[0] == "any_host":
                batching.any_host(interrupts.is_noted)
            else:
                getattr(target, message[0])(message[1])
        kind, content = message
    if kind == "raise":
        raise content
    return content


def _broadcast(batching: Batching, message: Any) -> Any:
    """The first host's message. The hosts are processes of one program, and trust each other."""
    data = np.frombuffer(pickle.dumps(message), np.uint8)
    high, low = batching.of_first_device(np.array(divmod(len(data), 2**30), np.int32)).tolist()
    return pickle.loads(batching.of_first_device(np.resize(data, high * 2**30 + low)).tobytes())
