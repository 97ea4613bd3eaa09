"""The draws of a run, handed out one at a time inside someone else's compiled loop.

They are made in blocks, which the host remembers. A block's name is a hash of all that it follows
from, so a step is still a function of its state. If a block is forgotten, a new run begins.
"""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax.driver.loop import Run
from prlmc_jax.driver.request import DEFAULT_DRAWS, Job
from prlmc_jax.model.model import JaxModel
from prlmc_jax.model.served import served
from prlmc_jax.model.target import Target
from prlmc_jax.results.diagnostics import diagnose
from prlmc_jax.results.record import Form
from prlmc_jax.results.warnings import is_unsound
from prlmc_jax.runtime import callbacks, programs, threads
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.warmup.state import NEVER, Plan, State

_LARGEST_BLOCK = 2**23  # numbers
_SPARE_BLOCKS = 16  # that are remembered, besides one for each device


class Place(NamedTuple):
    block: Any  # its name
    index: Any  # of the next draw. While it is negative, draws are shown and not used up.

    @classmethod
    def first(cls, num_discarded: int) -> "Place":
        return cls(np.zeros(2, np.uint32), np.int32(-num_discarded))


class _Block(NamedTuple):
    state: State  # at its end
    draws: Draw  # with leading axes (draw, chain)
    rounds: Array  # at each draw
    is_last: bool  # whether the run has given up, so that its one draw is repeated for ever


@dataclasses.dataclass(frozen=True)
class Supply:
    """`blocks` is its memory, which the caller keeps between traces."""

    blocks: dict[bytes, _Block]
    model: JaxModel
    plan: Plan
    target_bias: float
    max_rounds: int  # for a block

    def next(self, place: Place, key: Array, rows: Any, is_stale: Any) -> tuple[Place, Draw, Any]:
        """The place after a draw for each of the `rows`, that draw, and the rounds so far.

        A run that `is_stale` is replaced by one from the `rows`.
        """
        model, number = self.model, np.zeros(len(rows), self.model.layout.dtype)
        place = Place(jnp.where(is_stale, 0, place.block), jnp.asarray(place.index))
        is_short = callbacks.call(self._is_short, np.False_, place.index, place.block, key)

        def refilled(*inputs: Any) -> Any:
            given = model.potential, None, model.batching, model.like(self.plan.width)
            return served(self._extended, inputs, place.block, *given)

        inputs = is_short, place.block, key, rows, programs.checksum(model.potential)
        name = jnp.where(is_short, callbacks.if_any(is_short, refilled, *inputs), place.block)
        index = jnp.where(is_short, jnp.minimum(place.index, 0), place.index)
        like = Draw(rows, number, number > 0, number, number), np.int32(0)
        draw, rounds = callbacks.call(self._draw, like, index, name)
        return Place(name, index + 1), draw, rounds

    def _is_short(self, index: Array, name: Array, key: Array) -> bool:
        block = self.blocks.get(name.tobytes())
        if block is None or block.is_last:
            return block is None
        return bool(index >= len(block.rounds) or (key != block.state.key).any())

    def _draw(self, index: Array, name: Array) -> tuple[Draw, Array]:
        block = self.blocks[name.tobytes()]
        index = index % len(block.rounds)
        return Draw(*(part[index] for part in block.draws)), block.rounds[index]

    def _extended(self, target: Target, is_short: Array, name: Array, *origin: Array) -> Array:
        """The name of the block after this one."""
        if not is_short:  # Only others in its batch are.
            return name
        new = hashlib.blake2b(
            b"".join(x.tobytes() for x in (name, *origin)), digest_size=8
        ).digest()
        block = self.blocks.pop(new, None)
        self.blocks[new] = block or self._made(target, self.blocks.get(name.tobytes()), *origin[:2])
        for oldest in list(self.blocks)[: -_SPARE_BLOCKS - jax.local_device_count()]:
            self.blocks.pop(oldest, None)
        return np.frombuffer(new, np.uint32)

    def _made(self, target: Target, before: _Block | None, key: Array, rows: Array) -> _Block:
        """Blocks double in length, since an ESS cannot see what a walker's draws in two share."""
        layout, count = self.model.layout, DEFAULT_DRAWS
        if before is None:
            state = State.first(key, self.plan, rows, self.target_bias, 1)
        else:
            state = before.state._replace(key=key)
            count = 2 * len(before.rounds) if (key == before.state.key).all() else count
        count = max(min(count, _LARGEST_BLOCK // rows.size), self.plan.width)
        last_round = min(state.rounds + self.max_rounds, NEVER)
        limits = count, None, last_round, None, False, None, threads.available()
        job = Job(Form(layout, True), layout, len(rows), *limits)
        record = Run(job, target, state).finish()
        draws, after = (
            record.draws._replace(position=layout.flatten(record.draws.position)),
            record.state,
        )
        if is_last := not draws.logdensity.size:
            draws = job.blank(1)._replace(position=rows[:, None])
        marks = draws.diverging | is_last | is_unsound(record, diagnose(record))
        draws = Draw(*(part.swapaxes(0, 1) for part in draws._replace(diverging=marks)))
        began = max(state.rounds, after.warmup_rounds)
        rounds = np.linspace(began, after.rounds, len(draws.position) + 1)[1:].round()
        return _Block(after, draws, rounds, is_last)
