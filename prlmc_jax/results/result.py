"""What `sample` returns, and the way back to it from a file."""

import dataclasses
import operator
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from prlmc_jax.model.layout import PyTree
from prlmc_jax.results import npz, summary
from prlmc_jax.results.bend_summary import describe, describe_field
from prlmc_jax.results.diagnostics import Diagnostics, diagnose
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.results.warnings import messages, notices
from prlmc_jax.runtime import checks
from prlmc_jax.runtime.anywhere import fetch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Draws, and the means to judge, show, save and continue them.

    It is a pytree, so a jitted function can return it. Get one from `sample`, `resume` or `load`.
    """

    _record: Record
    diagnostics: Diagnostics

    @property
    def draws(self) -> PyTree:
        """A pytree like the position, or like `keep`'s output, with leading axes (chain, draw)."""
        return self._record.draws.position

    @property
    def rounds(self) -> Any:
        """The batched calls of the gradient, one after another, warm-up and search included."""
        rounds = self._record.snapshot.rounds
        return rounds if checks.is_traced(rounds) or rounds.ndim else int(rounds)

    @property
    def gradients(self) -> Any:
        """The gradients in all those rounds."""
        return self.rounds * self.width

    @property
    def width(self) -> int:
        """The gradients in one round. Pass it to `sample` to repeat a run of `width="auto"`."""
        return int(self._record.snapshot.logdensities.shape[-1]) * self._record.form.num_midpoints

    def bends(self) -> list[str]:
        """What warm-up did to straighten the posterior, such as "theta is scaled by tau"."""
        form, snapshot, _, _ = record_of(self)
        tuning, names = fetch(snapshot.tuning), form.position_names()
        if tuning.field is not None:
            return describe_field(tuning.field, names)  # Its bend acts on no named coordinates.
        mixture, found = tuning.mixture, [tuning.bend]
        found += (
            [] if mixture is None else [mixture.component(i).bend for i in range(mixture.num_tuned)]
        )
        return list(dict.fromkeys(line for bend in found for line in describe(bend, names)))

    def get_samples(self, group_by_chain: bool = False) -> PyTree:
        """The draws as NumPyro's `MCMC` gives them: one chain after another, unless grouped."""
        if group_by_chain:
            return jax.tree.map(lambda leaf: leaf, self.draws)
        *runs, num_chains, num_draws = self._record.draws.logdensity.shape
        return jax.tree.map(
            lambda leaf: leaf.reshape(*runs, num_chains * num_draws, *leaf.shape[len(runs) + 2 :]),
            self.draws,
        )

    def warnings(self) -> list[str]:
        """The messages that `sample` warns with. Use this on a result that left a `jit`.

        For a batch from `vmap`, each message begins with its run, as in "Run 3: ".
        """
        if checks.is_traced(self) or not self._record.snapshot.rounds.ndim:
            return messages(record_of(self), self.diagnostics)
        batch, found = fetch(self), []
        for index in np.ndindex(self._record.snapshot.rounds.shape):
            run = jax.tree.map(operator.itemgetter(index), batch)
            found += [f"Run {index if index[1:] else index[0]}: {text}" for text in run.warnings()]
        return found

    def summary(self, max_rows: int = 100) -> None:
        """Print each quantity's mean, sd, quantiles, Monte Carlo error, ESS and R-hat."""
        table = summary.table(record_of(self), self.diagnostics, checks.count("max_rows", max_rows))
        bends = (f"In the sampler's frame, {sentence}." for sentence in self.bends())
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
        *_, num_chains, num_draws = self._record.draws.logdensity.shape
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

    They are not committed to it, so JAX moves them to wherever they are used.
    """
    result = Result(record, diagnose(record))
    if checks.is_traced(result):
        return result
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves out the processor, so the arrays stay NumPy's.
        return result
    with jax.default_device(host):
        return jax.device_put(result)


def reported(result: Result) -> Result:
    """The result, after telling the user of any trouble."""
    record = record_of(result)
    for message in result.warnings():
        if record.ending == Ending.HOPELESS and record.draws.logdensity.size == 0:
            raise ValueError(message)
        checks.warn(message)
    for notice in notices(record):
        checks.warn(notice, UserWarning)
    return result


def record_of(result: Result) -> Record:
    """The record of one finished run, for code on the host."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from sample, resume or load, but got {result!r}.")
    if checks.is_traced(result):
        raise TypeError("This needs a result's values. Return the result from jit or vmap first.")
    if result._record.snapshot.rounds.ndim:
        raise ValueError(
            "This result is a batch from vmap. Pick one run: jax.tree.map(lambda x: x[0], result)."
        )
    return result._record
