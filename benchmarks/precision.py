"""When does float32 hurt exact draws? A linear regression whose log density grows with its rows.

Each of 1,000 rows stands for many, which gives the sum the size and the rounding of a large data
set at the cost of a small one. The posterior is Gaussian, so rounding alone causes rejections.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import quiet
from benchmarks.race import machine, tables

ROWS, FEATURES, ESS = 1000, 4, 10_000


def logdensity(weights: jax.Array, x: jax.Array, y: jax.Array, copies: float) -> jax.Array:
    return -jnp.sum(copies * (y - x @ weights) ** 2) / 2


def measure(rows: float, exact: bool | None) -> list[str]:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(ROWS, FEATURES)), rng.normal(size=ROWS)
    options = {"args": (x, y, rows / ROWS), "target_ess": ESS, "max_rounds": 3000, "exact": exact}
    result = quiet.sample(jax.random.key(0), logdensity, np.zeros(FEATURES), **options)
    variances = np.diag(np.linalg.inv(x.T @ x)) * ROWS / rows
    error = np.mean(np.asarray(result.draws, np.float64).var(axis=(0, 1)) / variances) - 1
    figures = f"{result.rounds:,}", f"{result.diagnostics.acceptance_rate:.2f}", f"{error:+.1%}"
    return [f"{rows:,.0f}", str(exact), *figures, "yes" if result.warnings() else "no"]


def main() -> None:
    lines = [measure(10.0**power, exact) for power in (4, 6, 7, 8) for exact in (True, None)]
    print(tables.table(["rows", "exact", "rounds", "acceptance", "variance", "warned"], lines))
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
