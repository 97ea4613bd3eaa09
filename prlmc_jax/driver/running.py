"""Carry out a job on this host or on several, and tell the user how it went."""

from prlmc_jax.driver import hosts, interrupts, starts, width
from prlmc_jax.driver.loop import Run
from prlmc_jax.driver.random_starts import RandomStarts
from prlmc_jax.driver.request import Job
from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.model import Model
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.warmup.state import Phase, State


def finished(
    job: Job,
    model: Model,
    state: State,
    resumed: Record | None = None,
    source: RandomStarts | None = None,
) -> Record:
    """The record of a run from this state. A bad start is an error."""
    width.require_room(model, state.plan.width)
    target = model.target(state.plan.width)
    with interrupts.watching() as pressed:

        def lead(leader: hosts.Leader) -> Record:
            record = Run(job, leader, state, resumed, source).finish(pressed, leader.any_host)
            return record._replace(form=None, draws=record.reached())  # type: ignore[arg-type]

        if model.batching.spans_hosts:
            _, last, draws, ending, notes = hosts.shared(lead, target, model.batching, pressed)
            record = job.record(last, draws, ending)._replace(notes=notes)
        else:
            record = Run(job, target, state, resumed, source).finish(pressed)
    if record.ending == Ending.HOPELESS and record.state.phase == Phase.SEARCH:
        raise ValueError(
            starts.explain(Evaluator(target, state.plan.width), model.layout, state.starts)
        )
    return record
