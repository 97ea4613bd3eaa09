"""Run plain Python that needs a model's gradients from inside `jit` or `vmap`.

The traced program is only a loop that evaluates the model wherever it is told to. The Python runs
in a thread of its own, one for each run of a batch, and a callback passes points between the two.
"""

import enum
import functools
import itertools
import queue
import threading
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from prlmc_jax.model import widening
from prlmc_jax.model.batching import Batching
from prlmc_jax.model.point import Point
from prlmc_jax.model.target import recorded
from prlmc_jax.runtime import callbacks, programs
from prlmc_jax.runtime.arrays import Array, own_rules


class _Order(enum.IntEnum):
    BEGIN = 0
    EVALUATE = 1
    WIDEN = 2
    RECORD = 3
    END = 4


class _Client:
    """A `Target` whose answers come from the traced loop."""

    accelerator = None

    def __init__(self, can_widen: bool, work: int, dtype: Any) -> None:
        self.can_widen, self.work, self._dtype = can_widen, work, dtype
        self.orders: queue.SimpleQueue[tuple[_Order, Any, Any]] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.outcome: Any = None

    def evaluate(self, positions: Array) -> Point:
        if positions.dtype == self._dtype:
            return Point(positions, *self._asked(_Order.EVALUATE, positions, 0))
        parts = self._asked(_Order.WIDEN, *widening.split(positions))
        return Point(positions, *widening.joined(parts))

    def record(self, positions: Array) -> Any:
        return self._asked(_Order.RECORD, positions, 0)

    def run(self, fn: Callable[..., Any], inputs: Any) -> None:
        try:
            with own_rules():
                self.outcome = fn(self, *inputs)
        except BaseException as error:  # The callback raises it.
            self.outcome = error
        self.orders.put((_Order.END, 0, 0))

    def _asked(self, order: _Order, high: Any, low: Any) -> Any:
        self.orders.put((order, high, low))
        return self.answers.get()[int(order)]


def served(
    fn: Callable[..., Any],
    inputs: Any,
    like: Any,
    potential: Partial,
    recorder: Partial | None,
    batching: Batching,
    positions: Array,
) -> Any:
    """`fn(target, *inputs)`, which must use no JAX, and returns arrays with the shapes of `like`.

    `positions` has the shape and the type of a round's.
    """
    batching, clients, numbers = (
        batching.safe_for(potential),
        dict[int, _Client](),
        itertools.count(),
    )
    can_widen = widening.is_possible(potential, positions, batching.device)
    cost = programs.program_of(potential).work.read

    def exchange(order: Any, number: Any, answers: Any, inputs: Any) -> Any:
        if order == _Order.END:  # Others in its batch go on.
            return order, number, 0, 0
        if order == _Order.BEGIN:
            number, client = next(numbers), _Client(can_widen, cost, positions.dtype)
            clients[number] = client
            threading.Thread(target=client.run, args=(fn, inputs), daemon=True).start()
        else:
            clients[int(number)].answers.put(answers)
        order, high, low = clients[int(number)].orders.get()
        return order, number, high, low

    def outcome(number: Array) -> Any:
        if isinstance(found := clients.pop(int(number)).outcome, BaseException):
            raise found
        return found

    def serve(carry: Any) -> Any:
        order, number, *points = carry
        work = {_Order.EVALUATE: lambda high, _: batching.evaluate(potential, high)}
        if can_widen:
            work[_Order.WIDEN] = functools.partial(widening.evaluated, potential, batching)
        if recorder is not None:
            work[_Order.RECORD] = lambda high, _: recorded(recorder, batching, high)
        answers = {int(x): callbacks.if_any(order == x, does, *points) for x, does in work.items()}
        return callbacks.call(exchange, carry, order, number, answers, inputs)

    first = jnp.int32(_Order.BEGIN), jnp.int32(0), *[jnp.zeros_like(positions)] * 2
    _, number, _, _ = lax.while_loop(lambda carry: carry[0] != _Order.END, serve, first)
    return callbacks.call(outcome, like, number)
