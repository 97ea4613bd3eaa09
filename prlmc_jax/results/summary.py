"""The table that `Result.summary` prints."""

from collections.abc import Iterator

import jax
import numpy as np

from prlmc_jax.results import convergence
from prlmc_jax.results.diagnostics import Diagnostics
from prlmc_jax.results.record import Record
from prlmc_jax.runtime.arrays import own_rules

_HEADER = ("", "mean", "sd", "5%", "50%", "95%", "mcse", "mcse_sd", "ess", "r_hat")


@own_rules()
def table(record: Record, diagnostics: Diagnostics, max_rows: int) -> str:
    layout, diagnostics = record.stored, jax.device_get(diagnostics)
    leaves = map(convergence.columns, jax.tree.leaves(record.draws.position))
    values = np.dstack([leaf[..., :max_rows].astype(np.float64) for leaf in leaves])[..., :max_rows]
    num_chains, num_draws, shown = values.shape
    footer = (
        f"{num_chains} chains of {num_draws} draws in {record.state.rounds} rounds "
        f"({diagnostics.warmup_rounds} of warm-up), {diagnostics.divergences} divergences, "
    )
    if record.is_exact:
        footer += f"Metropolis-adjusted, acceptance rate {diagnostics.acceptance_rate:.2f}"
    else:
        footer += f"unadjusted, estimated bias {diagnostics.bias:.1%}"
    footer += "".join(f"\n{line}" for line in _modes(record, diagnostics))
    if num_draws == 0:
        return footer

    sd = values.std(axis=(0, 1))
    error = _error_of_mean(values)
    error_of_sd = _error_of_mean((values - values.mean(axis=(0, 1))) ** 2) / np.maximum(
        2 * sd, 1e-300
    )
    numbers = [values.mean(axis=(0, 1)), sd, *np.quantile(values, [0.05, 0.5, 0.95], axis=(0, 1))]
    ess, r_hat = layout.flatten(diagnostics.ess), layout.flatten(diagnostics.r_hat)
    rows = [_HEADER] + [
        (
            name,
            *(_number(column[i], sd[i]) for column in numbers),
            f"{error[i]:.2g}",
            f"{error_of_sd[i]:.2g}",
            f"{ess[i]:.0f}",
            f"{r_hat[i]:.3f}",
        )
        for i, name in enumerate(record.form.stored_names(layout)[:shown])
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    if layout.size > shown:
        lines.append(f"... and {layout.size - shown} more. Raise max_rows to see them.")
    return "\n".join([*lines, footer])


def _modes(record: Record, diagnostics: Diagnostics) -> Iterator[str]:
    weights = diagnostics.mode_weights
    if record.state.tuning.may_jump and (shares := weights[weights > 0]).size > 1:
        listed = ", ".join(f"{share:.3f}" for share in shares)
        yield f"The draws are of {len(shares)} modes, with the shares {listed}."
    if (count := record.state.modes.num_labels) > 1 and record.state.modes.missing < 1:
        yield (
            f"The posterior repeats itself when {count} components are relabelled. The draws are "
            "of one labelling."
        )


def _error_of_mean(values: np.ndarray) -> np.ndarray:
    ess = np.maximum(convergence.by_columns(convergence.ess_of_mean, values), 1)
    return np.asarray(values.std(axis=(0, 1)) / np.sqrt(ess))


def _number(value: float, sd: float) -> str:
    """Enough digits to resolve a hundredth of the standard deviation."""
    if not (0 < sd < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    last_place = int(np.floor(np.log10(sd))) - 2
    if -6 <= last_place <= 4:
        return f"{value:.{max(0, -last_place)}f}"
    return f"{value:.{max(0, int(np.floor(np.log10(max(abs(value), sd)))) - last_place)}e}"
