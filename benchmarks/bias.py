"""The estimated bias beside the true one, as `target_bias`, and with it the step, grows.

Each target is four independent copies of a law whose variance is known. The last is a rotation of
such copies, where the brake, which acts on one coordinate at a time, helps least.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import prlmc_jax
from benchmarks.race import tables

COPIES = 4
PLAIN, ROTATED = np.eye(COPIES), linalg.hadamard(COPIES) / np.sqrt(COPIES)
DENSITIES = (lambda x: x / 2 - jnp.exp(x), lambda x: -jnp.abs(x))
LAWS = {
    "log-gamma(½)": (0, PLAIN, stats.loggamma(0.5)),
    "Laplace": (1, PLAIN, stats.laplace()),
    "rotated log-gamma(½)": (0, ROTATED, stats.loggamma(0.5)),
}


def logdensity(position: jax.Array, index: jax.Array, rotation: jax.Array) -> jax.Array:
    return jax.lax.switch(index, DENSITIES, rotation @ position).sum()


def measure(name: str, target_bias: float, num_draws: int) -> list[str]:
    index, rotation, law = LAWS[name]
    options = {"target_bias": target_bias, "num_draws": num_draws, "max_rounds": 10**6}
    with warnings.catch_warnings(action="ignore", category=prlmc_jax.SamplingWarning):
        result = prlmc_jax.sample(
            jax.random.key(0),
            logdensity,
            np.ones(COPIES),
            args=(np.int32(index), rotation),
            progress=False,
            **options,
        )
    found = result.diagnostics
    by_chain = ((result.draws @ rotation.T - law.mean()) ** 2).mean(axis=(1, 2)) / law.var() - 1
    return [
        name,
        f"{target_bias:g}",
        f"{found.step_size:.2f}",
        f"{found.heat:.1%}",
        f"{found.virial_temperature.mean() - 1:+.1%}",
        f"{by_chain.mean():+.1%} ± {stats.sem(by_chain):.1%}",
        "yes" if result.warnings() else "no",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bias", description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000, help="for each chain")
    draws = parser.parse_args().draws
    jax.config.update("jax_enable_x64", True)
    lines = [measure(name, bias, draws) for name in LAWS for bias in (0.002, 0.007, 0.02, 0.06)]
    header = ["law", "`target_bias`", "step", "heat", "virial − 1", "true error in variance"]
    print(tables.table([*header, "warned"], lines))


if __name__ == "__main__":
    main()
