"""The kept results as a table, with a row for each posterior, and a summary of them all."""

import statistics
from typing import Any, NamedTuple

import numpy as np

from benchmarks.race import tables

Record = dict[str, Any]

_MEAN_TOLERANCE, _SD_TOLERANCE = (
    0.25,
    0.25,
)  # Heavy tails make an sd err this far at an ESS of 1,000.
_LEAST_ESS, _MOST_R_HAT = 400, 1.01  # for a run of Stan to count as converged
_SLOW = 5.0  # seconds


class Posterior(NamedTuple):
    name: str
    runs: list[Record]  # ours, one for each seed
    stan: Record
    published: Record | None

    @property
    def has_converged_in_stan(self) -> bool:
        return self.stan.get("ess", 0) > _LEAST_ESS and self.stan["r_hat"] < _MOST_R_HAT

    def errors(self, run: Record) -> tuple[float, float] | None:
        """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
        reference = self.published or (self.has_converged_in_stan and self.stan["moments"])
        if not reference or "moments" not in run:
            return None
        names = [name for name in run["moments"] if reference.get(name, (0, 0))[1] > 1e-12]
        (mean, sd), (true_mean, true_sd) = (
            np.array([source[name] for name in names]).T for source in (run["moments"], reference)
        )
        return np.max(abs(mean - true_mean) / true_sd), np.max(abs(sd / true_sd - 1))

    def is_wrong(self, run: Record) -> bool:
        errors = self.errors(run)
        return errors is not None and (errors[0] > _MEAN_TOLERANCE or errors[1] > _SD_TOLERANCE)

    def median(self, measure: str) -> float:
        return statistics.median(run.get(measure, np.inf) for run in self.runs)


def is_finished(run: Record) -> bool:
    return run.get("warnings") == []


def markdown(posteriors: list[Posterior]) -> str:
    header = ["posterior", "parameters", "rounds", "seconds", "in the gradient", "mean error"]
    header += ["sd error", "Stan's gradients", "Stan's seconds", "trouble"]
    return "\n".join([tables.table(header, list(map(_row, posteriors))), "", *_summary(posteriors)])


def _row(posterior: Posterior) -> list[str]:
    runs, stan = posterior.runs, posterior.stan
    errors = [found for run in runs if (found := posterior.errors(run))]
    worst = np.max(errors, axis=0) if errors else None
    share = posterior.median("gradient_seconds") / posterior.median("seconds")
    troubles = [run.get("error") or run["warnings"][0] for run in runs if not is_finished(run)]
    return [
        posterior.name,
        str(runs[0].get("parameters", "")),
        ", ".join(f"{run['rounds']:,}" for run in runs if "rounds" in run),
        tables.number(posterior.median("seconds")),
        f"{share:.0%}" if share >= 0 else "",
        *(["", ""] if worst is None else [f"{worst[0]:.2f}", f"{worst[1]:.0%}"]),
        *(
            tables.number(stan[measure]) if posterior.has_converged_in_stan else "not converged"
            for measure in ("gradients", "seconds")
        ),
        f"{len(troubles)} of {len(runs)}: {troubles[0][:60]}" if troubles else "",
    ]


def _summary(posteriors: list[Posterior]) -> list[str]:
    runs = [(each, run) for each in posteriors for run in each.runs]
    finished = [(each, run) for each, run in runs if is_finished(run)]
    compared = [(each, run) for each, run in finished if each.has_converged_in_stan]
    lines = [
        f"Finished with no warning: {len(finished)} of {len(runs)} runs.",
        f"With no draws: {sum(not run.get('draws') for _, run in runs)}.",
        f"Wrong with no warning: {[each.name for each, run in finished if each.is_wrong(run)]}.",
    ]
    ratios = {
        "Rounds of the finished runs": [run["rounds"] for _, run in finished],
        "Gradients over Stan's": [run["gradients"] / x.stan["gradients"] for x, run in compared],
        "Seconds over Stan's": [run["seconds"] / x.stan["seconds"] for x, run in compared],
        f"The same, where Stan needs {_SLOW:g} s or more": [
            run["seconds"] / x.stan["seconds"] for x, run in compared if x.stan["seconds"] >= _SLOW
        ],
    }
    return lines + [
        f"{title}: {statistics.geometric_mean(values):.3g} as a geometric mean of {len(values)}, "
        f"and at most {max(values):.3g}."
        for title, values in ratios.items()
        if values
    ]
