"""Turn a run's numbers into messages that name the parameter, the cause and the remedy."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import scipy.special

from prlmc_jax.model.layout import epsilon
from prlmc_jax.results import convergence
from prlmc_jax.results.diagnostics import Diagnostics, flat_ess
from prlmc_jax.results.record import Ending, Record
from prlmc_jax.runtime import memory
from prlmc_jax.runtime.arrays import Array, own_rules
from prlmc_jax.transport import base
from prlmc_jax.transport.mixture import MOST_MODES
from prlmc_jax.warmup import bias
from prlmc_jax.warmup.modes import NOTICEABLE
from prlmc_jax.warmup.precision import COARSE
from prlmc_jax.warmup.state import Choice, Phase

_REPARAMETERISE = (
    "The curvature varies too much for one step size, as in a funnel. Reparameterise the model "
    "(for a hierarchy, try the non-centred form)"
)
_OR_EXACT = "lower target_bias, or use exact draws."
_SHORT_STEP = 0.3  # where a Gaussian allows 1.4
_COMPARED = 8  # numbers of each leaf, besides the log density, that tell whether a draw is new
_STUCK = 30  # equal draws in a row: some 40 units of time, or six swings of a healthy chain


@own_rules()
def messages(record: Record, diagnostics: Diagnostics) -> list[str]:
    """Everything that is wrong with a run, the likeliest root cause first."""
    report = _Report(record, jax.device_get(diagnostics))
    if record.ending == Ending.HOPELESS:
        return [report.hopeless()]
    faults = [*report.repeats()] or report.divergences() if record.is_exact else report.biases()
    notes = (note.text for note in record.notes if note.is_fault)
    return [
        *report.precision(),
        *report.ending(),
        *report.modes(),
        *faults,
        *report.mixing(),
        *notes,
    ]


def is_unsound(record: Record, diagnostics: Diagnostics) -> bool:
    """Whether all its draws are in doubt. A run that is short, or seldom diverges, is not."""
    if record.ending in (Ending.HOPELESS, Ending.NOT_MIXING):
        return True
    report = _Report(record, diagnostics)
    faults = report.repeats() if record.is_exact else report.biases()
    return any([*report.precision(), *report.modes(), *faults, *report.mixing()])


def notices(record: Record) -> list[str]:
    """What the user should know of a run, although it leaves the draws right."""
    gaps = record.state.sums.gaps
    if not gaps.any():
        return []
    names = record.form.position_names()
    worst = [names[i] for i in np.argsort(-gaps, kind="stable")[:5] if gaps[i] > 0]
    listed = ", ".join(worst) + " and more" * bool(np.sum(gaps > 0) > len(worst))
    return [
        f"The gradient by {listed} is not finite at some points where the log density is. Another "
        "force stood in for it there, so the draws are right, but may be slow. The usual cause is "
        "a jnp.where whose unused branch has no gradient: give that branch a harmless input."
    ]


class _Report:
    def __init__(self, record: Record, diagnostics: Diagnostics) -> None:
        self.record, self.diagnostics = record, diagnostics
        self.state, self.kept, self.stored = record.state, record.state.sums, record.stored
        self.widths = base.widths(record.state.heaviest)

    @functools.cached_property
    def names(self) -> list[str]:
        return self.record.form.position_names()

    @functools.cached_property
    def inner_names(self) -> list[str]:
        """For each learnt coordinate, the name of the parameter that is closest to it."""
        return self.state.heaviest.inner_names(self.names)

    def hopeless(self) -> str:
        if self.state.phase == Phase.SEARCH:
            return "The log density or its gradient is not finite at the start. Start elsewhere."
        scale = self.widths
        wide = [self.names[i] for i in np.argsort(-scale)[:5] if not scale[i] < scale.max() / 100]
        direction = wide[0] if len(wide) == 1 else f"a combination of {', '.join(sorted(wide))}"
        return (
            f"The density seems improper: it does not fall off along {direction}. Give every "
            "parameter a proper prior, remove any that the model ignores, and check the sign of "
            "the log density. If it is proper, rescale the parameters or use 64 bits."
        )

    def precision(self) -> Iterator[str]:
        state, layout = self.state, self.record.form.layout
        if state.phase == Phase.SEARCH:
            return
        if state.round_off > COARSE and state.plan.choice is not Choice.PICARD:
            remedy = "The draws follow its gradient alone, and would miss a jump. Use 64 bits"
            if state.tuning.is_exact:
                remedy = "Use 64 bits, or pass exact=False, which follows the gradient alone"
            yield (
                f"The log density is near {-np.median(state.points.value):.2g}, and its values are "
                f"about {state.round_off:.1g} apart: too coarse for the accept step. {remedy}."
            )
        # The spread of each parameter while the others are held fixed.
        gradients = np.nan_to_num(state.points.gradient, posinf=0, neginf=0)
        spread = np.minimum(self.widths, 1 / np.median(abs(gradients), axis=0))
        center = np.median(state.points.position, axis=0)
        grain = layout.join([np.full(leaf.shape, epsilon(leaf.dtype)) for leaf in layout.leaves])
        grain *= np.abs(center)
        worst = np.argmax(grain / spread)
        if spread[worst] < 4 * grain[worst]:
            yield (
                f"{self.names[worst]} is too narrow for its floating-point type: near "
                f"{center[worst]:.6g}, numbers are about {grain[worst]:.1g} apart. Use 64 "
                'bits, with jax.config.update("jax_enable_x64", True) and a float64 position, or '
                "subtract a rough estimate from the parameter."
            )

    def modes(self) -> Iterator[str]:
        positions, weights, missing, *_ = self.state.modes
        is_held, count = len(self.state.maps) > 1, np.sum(weights >= NOTICEABLE)
        along = self.names[np.argmax(np.ptp(positions[: max(count, 2)], axis=0) / self.widths)]
        if missing > NOTICEABLE:
            fault = (
                f"leave out at least {missing:.0%} of the mass" if is_held else "are of only one"
            )
            yield (
                f"The posterior has more separated modes than the {MOST_MODES} that the sampler "
                f"can hold, so the draws {fault}. The modes differ most in {along}. Remove any "
                "symmetry from the model, or use a tempering or particle method."
            )
        elif count > 1 and not (is_held and self.record.is_exact):
            shares = ", ".join(f"{weight:.2f}" for weight in weights[:count])
            yield (
                f"The posterior has {count} or more separated modes, which differ most in {along}, "
                f"with weights near {shares}. The chains of this run do not move between them, so "
                "the draws miss or misweight some. Those of a new run with exact draws will."
            )

    def repeats(self) -> Iterator[str]:
        """An exact kernel has no bias, but it may fail to enter a region, or to leave one."""
        kept, draws = self.kept, self.record.draws
        repeats = np.diff(draws.logdensity) == 0
        for leaf in map(convergence.columns, jax.tree.leaves(draws.position)):
            repeats &= ~(leaf[:, 1:, :_COMPARED] != leaf[:, :-1, :_COMPARED]).any(axis=2)
        counts = np.cumsum(repeats, axis=1)
        lengths = (counts - np.maximum.accumulate(counts * ~repeats, axis=1)).max(axis=1, initial=0)
        # A long run of repeats matters once it is a noticeable part of all the draws.
        is_long = lengths.max() >= min(max(_STUCK, repeats.size / 1000), max(repeats.shape[1], 8))
        # Beyond a jump a chain may wait long to return, which is right, and shows in the ESS.
        if is_long and not kept.has_met_jumps():
            yield (
                f"Chain {lengths.argmax()} stopped accepting, and repeated one draw "
                f"{lengths.max()} times. It met a region that is too stiff for the step, which the "
                f"other chains may be missing. {_REPARAMETERISE}."
            )

    def divergences(self) -> Iterator[str]:
        kept = self.kept
        if bias.too_many(kept, kept.divergences - kept.exits) > 1:
            yield (
                f"There were {kept.divergences - kept.exits:.0f} divergences, so the chains may be "
                f"missing a region that is too stiff for the step. {_REPARAMETERISE}."
            )

    def biases(self) -> Iterator[str]:
        kept, target = self.kept, self.state.tuning.target_bias
        if kept.slots == 0:
            return
        excess, hottest = bias.excess(kept, target), np.argmax(kept.heat)
        if excess.exits > 1:
            bounded = self.inner_names[kept.exit_speeds.argmax()]
            yield (
                f"The log density or its gradient was not finite {kept.exits:.0f} times, most "
                f"likely at a bound of {bounded}, and draws near there are biased. Transform "
                "bounded parameters to the whole line (log, logit), and add the log Jacobian, or "
                "leave out exact=False."
            )
        elif excess.divergences > 1:
            yield (
                f"There were {kept.divergences:.0f} divergences, with the largest errors at "
                f"{self.inner_names[hottest]}. {_REPARAMETERISE}, {_OR_EXACT}"
            )
        elif not excess.heat <= 1:
            yield (
                f"The estimated bias in variance is {kept.largest_heat():.1%}, against a "
                f"target_bias of {target:.1%}, and is worst at {self.inner_names[hottest]}. "
                f"{_REPARAMETERISE}, {_OR_EXACT}"
            )
        elif excess.jumps > 1:
            broken = self.inner_names[kept.jumps.argmax()]
            yield (
                f"The log density and its gradient disagreed {kept.jumps.sum():.0f} times, most "
                f"along {broken}, and the draws follow only the gradient. "
                "Smooth any jump in the density, check any custom or stopped gradient, and use 64 "
                "bits if large terms cancel. Exact draws follow the density."
            )
        else:
            kinetic, virial = bias.temperatures(kept)
            yield from self._moment("squared velocity", kinetic.miss, excess.kinetic)
            yield from self._moment("position times gradient", virial.miss, excess.virial)

    def _moment(self, kind: str, misses: Array, excess: Array) -> Iterator[str]:
        worst = excess.argmax()
        if not excess[worst] <= 1:
            names = self.inner_names
            mixed = f"a direction near {names[np.abs(self.kept.heat_direction).argmax()]}"
            yield (
                f"The draws of {[*names, mixed][worst]} are biased: its mean {kind}, which "
                f"is 1 for exact draws, is {1 + misses[worst]:.2f}. The "
                "density may have a jump or a bound there, be improper, or have a wrong gradient. "
                "Check it, then transform or reparameterise, or use exact draws."
            )

    def mixing(self) -> Iterator[str]:
        num_chains, num_draws = self.record.draws.logdensity.shape
        r_hat = self.stored.flatten(self.diagnostics.r_hat)
        ess = flat_ess(self.record, self.diagnostics)
        if num_draws < convergence.FEWEST_DRAWS or np.isnan(ess).all():
            return
        # Short chains that mix well differ by chance, the more so the more quantities there are.
        names = self.record.form.stored_names(self.stored)
        freedom = 2 * num_chains - 1
        chance = 2 * scipy.special.chdtri(freedom, 1e-4 / len(ess)) / freedom / (num_draws // 2 - 1)
        if (r_hat > max(1.05, np.sqrt(1 + chance))).any():
            worst = np.nanargmax(r_hat)
            yield (
                f"R-hat is {r_hat[worst]:.2f} for {names[worst]}: the chains disagree. A longer "
                f"run may mend that. {self.cause()}"
            )
        elif np.nanmin(ess) < min(100, num_chains * num_draws / 20):
            worst = np.nanargmin(ess)
            yield (
                f"The effective sample size of {names[worst]} is only "
                f"{ess[worst]:.0f}. Run longer, with target_ess, or reparameterise the model."
            )

    def cause(self) -> str:
        """Why the chains do not mix, as far as the run shows."""
        modes = self.state.modes
        if self.kept.has_met_jumps():
            # The mean of x·∂f is 1 along every coordinate in which the gradient tells all.
            broken = self.inner_names[abs(self.kept.mean(self.kept.virial) - 1).argmax()]
            return (
                f"The log density has jumps or walls along {broken}, which its gradient does not "
                "show, as from a switch. Smooth them, transform a bounded parameter, or make a "
                "change point discrete, so that it can be summed out."
            )
        if modes.missing or modes.is_ridge or len(self.state.maps) > 1:
            return (
                "Many settings of the parameters fit about as well, as in a neural network. "
                "Remove any symmetry, or judge the run by its predictions, with keep."
            )
        if self.state.tuning.step_size < _SHORT_STEP:
            return f"{_REPARAMETERISE}, or give it firmer priors."
        return "Look there for separated modes or an improper density, or reparameterise."

    def ending(self) -> Iterator[str]:
        reached = f"after {self.state.rounds} rounds"
        reached += "" if self.state.is_warm else ", still in warm-up and with no draws"
        match self.record.ending:
            case Ending.MAX_ROUNDS:
                yield (
                    f"The run stopped at max_rounds, {reached}. Go on with resume, raise "
                    "max_rounds, or reparameterise the model if it mixes slowly."
                )
            case Ending.MAX_SECONDS:
                yield (
                    f"The run stopped at max_seconds, {reached}. Go on with resume, or raise "
                    "max_seconds, which includes the time to compile."
                )
            case Ending.INTERRUPTED:
                yield f"The run was interrupted {reached}. Go on with resume."
            case Ending.NOT_MIXING:
                ess = np.nan_to_num(flat_ess(self.record, self.diagnostics), nan=np.inf)
                slowest = self.record.form.stored_names(self.stored)[ess.argmin()]
                yield (
                    f"The run gave up {reached}, because the chains were not mixing, least of all "
                    f"along {slowest}. {self.cause()}"
                )
            case Ending.MEMORY:
                yield (
                    f"The run stopped short of target_ess {reached}, because more draws would pass "
                    f"the memory limit. Use thinning or keep, or raise {memory.LIMIT_VARIABLE}."
                )
