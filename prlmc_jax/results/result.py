"""What `sample` returns, and the way back to it from a file."""

import dataclasses
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from prlmc_jax.model.layout import PyTree
from prlmc_jax.results import npz, state_arrays, summary
from prlmc_jax.results.diagnostics import Diagnostics, diagnose
from prlmc_jax.results.record import Ending, Form, Note, Record
from prlmc_jax.results.warnings import messages, notices
from prlmc_jax.runtime import callbacks, checks
from prlmc_jax.runtime.arrays import fetch
from prlmc_jax.runtime.checks import SamplingWarning
from prlmc_jax.sampler.history import History
from prlmc_jax.sampler.kernel import Draw
from prlmc_jax.transport import affine
from prlmc_jax.transport.mixture import MOST_MODES
from prlmc_jax.warmup.state import Plan, State

_SPARE_VECTORS = 512  # room in a traced result for the bends, or for the tables of a field


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Draws, and the means to judge, show, save and continue them.

    It is a pytree, so a jitted function can return it. Get one from `sample`, `resume` or `load`.
    """

    _form: Form
    _draws: Draw
    _rounds: Any
    _width: int = dataclasses.field(metadata={"static": True})
    _rest: Any  # of the record, as bytes: `jit` needs one shape for it, whatever the run has learnt
    diagnostics: Diagnostics

    @property
    def draws(self) -> PyTree:
        """A pytree like the position, or like `keep`'s output, with leading axes (chain, draw)."""
        return self._draws.position

    @property
    def rounds(self) -> Any:
        """The batched calls of the gradient, one after another, warm-up and search included."""
        rounds = self._rounds
        return rounds if checks.is_traced(rounds) or rounds.ndim else int(rounds)

    @property
    def gradients(self) -> Any:
        """The gradients in all those rounds."""
        return self.rounds * self.width

    @property
    def width(self) -> int:
        """The gradients in one round. Pass it to `sample` to repeat a run of `width="auto"`."""
        return self._width

    def bends(self) -> list[str]:
        """What warm-up did to straighten the posterior, such as "theta is scaled by tau"."""
        record = record_of(self)
        names = record.form.position_names()
        return list(
            dict.fromkeys(line for each in record.state.maps for line in each.describe(names))
        )

    def get_samples(self, group_by_chain: bool = False) -> PyTree:
        """The draws as NumPyro's `MCMC` gives them: one chain after another, unless grouped."""
        if group_by_chain:
            return jax.tree.map(lambda leaf: leaf, self.draws)
        *runs, num_chains, num_draws = self._draws.logdensity.shape

        def joined(leaf: Any) -> Any:
            """Where the draws lie, since the default device may have no room for them."""
            with jax.default_device(_only_device(leaf)):
                return leaf.reshape(*runs, num_chains * num_draws, *leaf.shape[len(runs) + 2 :])

        return jax.tree.map(joined, self.draws)

    def warnings(self) -> list[str]:
        """The messages that `sample` warns with. Use this on a result that left a `jit`.

        For a batch from `vmap`, each message begins with its run, as in "Run 3: ".
        """
        if checks.is_traced(self) or not self._rounds.ndim:
            return messages(record_of(self), self.diagnostics)
        batch, found = fetch(self), []
        for index in np.ndindex(self._rounds.shape):
            run = jax.tree.map(operator.itemgetter(index), batch)
            found += [f"Run {index if index[1:] else index[0]}: {text}" for text in run.warnings()]
        return found

    def summary(self, max_rows: int = 100) -> None:
        """Print each quantity's mean, sd, quantiles, Monte Carlo error, ESS and R-hat."""
        table = summary.table(record_of(self), self.diagnostics, checks.count("max_rows", max_rows))
        bends = (f"In the sampler's coordinates, {sentence}." for sentence in self.bends())
        notes = (f"Note: {notice}" for notice in notices(record_of(self)))
        warnings = (f"Warning: {message}" for message in self.warnings())
        print(table, *bends, *notes, *warnings, sep="\n")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to an .npz file, for `load`. An existing file is replaced in one step."""
        npz.write(record_of(self), npz.writable_path("path", path))

    def to_arviz(
        self,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
    ) -> Any:
        """The draws and their statistics as ArviZ's `InferenceData` (0.23) or `DataTree` (1.x).

        A result that came from a model also gives `observed_data`, and the model's dims.

        Args:
            coords: The labels along each named axis.
            dims: The names of each variable's axes, apart from chain and draw.
            log_likelihood: Add the pointwise log likelihood of a NumPyro model, for `arviz.loo`.
        """
        from prlmc_jax.results.arviz import convert

        return convert(record_of(self), coords, dims, log_likelihood)

    def plot(self, max_rows: int = 6) -> Any:
        """A matplotlib figure of the warm-up, and of traces and marginals for the lowest ESS."""
        from prlmc_jax.results.plot import overview

        return overview(record_of(self), self.diagnostics, checks.count("max_rows", max_rows))

    def __repr__(self) -> str:
        *_, num_chains, num_draws = self._draws.logdensity.shape
        return f"Result({num_chains} chains of {num_draws} draws, {self.rounds} rounds)"


def load(path: str | os.PathLike[str], *, like: PyTree | None = None) -> Result:
    """Read a file from `Result.save` or `checkpoint=`. Nothing in the file is run.

    Args:
        path: The file.
        like: A position whose container classes the result should have. Without it, a class of
            your own comes back as a named tuple with the same fields.
    """
    return from_record(npz.read(path, like))


def from_record(record: Record) -> Result:
    """Its arrays stay in the host's memory, since an accelerator may have no room for the draws.

    They are not committed to it, so JAX moves them to wherever they are used. If JAX is set to 32
    bits and would round them, they stay NumPy's.
    """
    result = _result(record, _packed(record))
    if any(jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype for x in jax.tree.leaves(result)):
        return result
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves out the processor, so the arrays stay NumPy's.
        return result
    with jax.default_device(host):
        return jax.device_put(result)


def _only_device(leaf: Any) -> Any:
    is_placed = isinstance(leaf, jax.Array) and not checks.is_traced(leaf)
    return next(iter(leaf.devices())) if is_placed and len(leaf.devices()) == 1 else None


def of_fixed_size(record: Record) -> Result:
    """For a traced run. If its maps are unusually large, `resume` has to learn them again."""
    starts, width = record.state.starts, record.state.plan.width
    vectors = (
        MOST_MODES * affine.rank(starts.shape[1]) + 2 * width + 3 * len(starts) + _SPARE_VECTORS
    )
    room = np.zeros(2**15 + starts[0].nbytes * vectors, np.uint8)
    state = record.state._replace(history=History.empty(starts[0]), log=())
    if len(data := _packed(record._replace(state=state))) > len(room):
        data = _packed(record._replace(state=state.unsearched()))
    room[: len(data)] = data
    return _result(record, room)


def converted(result: Result, fn: Callable[[Record], Any]) -> Any:
    """`fn` of a traced result's record, if the shapes that it returns do not depend on the run."""
    form, shapes = result._form, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), result._draws)
    start = np.zeros((1, form.layout.size), form.layout.dtype)
    blank = State.first(np.zeros(2, np.uint32), Plan(1, 1), start, 1, 1)

    def on_host(_: Any, rest: Any, draws: Draw) -> Any:
        return fn(_unpacked(form, rest, draws))

    like = fn(Record(form, blank, shapes, Ending.HOPELESS))
    return callbacks.call(on_host, like, result._rounds, result._rest, result._draws)


def _result(record: Record, rest: Any) -> Result:
    counts = np.int32(record.state.rounds), record.state.plan.width
    return Result(record.form, record.draws, *counts, rest, diagnose(record))


def _packed(record: Record) -> Any:
    return state_arrays.packed(record.state, (record.ending, record.notes))


def _unpacked(form: Form, rest: Any, draws: Draw) -> Record:
    state, (ending, notes) = state_arrays.unpacked(rest)
    return Record(form, state, draws, Ending(ending), tuple(map(Note._make, notes)))


def reported(result: Result) -> Result:
    """The result, after telling the user of any trouble."""
    record = record_of(result)
    for message in messages(record._replace(notes=()), result.diagnostics):
        if record.ending == Ending.HOPELESS and record.draws.logdensity.size == 0:
            raise ValueError(message)
        checks.warn(message)
    for notice in notices(record):
        checks.warn(notice, UserWarning)
    for note in record.notes:  # The fate of a file is no reason to lose the draws.
        checks.warn(note.text, SamplingWarning if note.is_fault else UserWarning, may_raise=False)
    return result


def record_of(result: Result) -> Record:
    """The record of one finished run, for code on the host."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from sample, resume or load, but got {result!r}.")
    if checks.is_traced(result):
        raise TypeError("This needs a result's values. Return the result from jit or vmap first.")
    if result._rounds.ndim:
        raise ValueError(
            "This result is a batch from vmap. Pick one run: jax.tree.map(lambda x: x[0], result)."
        )
    return _unpacked(result._form, *fetch((result._rest, result._draws)))
