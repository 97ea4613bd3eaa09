"""How near is `log_evidence` to known values, is its error honest, and how do the SMC peers fare?

`errors` fits each case to an ESS of 1,000 on five seeds, and repeats the estimate on each fit.
`peers` times a whole estimate beside `pm.sample_smc` and BlackJAX's adaptive tempered SMC. They get
the non-centred form of each model, and we the form that its author would write.
"""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import prlmc_jax
from benchmarks import quiet
from benchmarks.race import machine, tables
from benchmarks.targets.multimodal import EVIDENCE, Case

PARTICLES = 2000


def fit(case: Case, seed: int) -> prlmc_jax.Result:
    start = np.random.default_rng(seed).uniform(-2, 2, case.size)
    return quiet.sample(
        jax.random.key(seed), case.logdensity, start, args=case.args, target_ess=1000
    )


def ours(case: Case, result: prlmc_jax.Result, seed: int) -> prlmc_jax.Evidence:
    return prlmc_jax.log_evidence(jax.random.key(seed), result, case.logdensity, args=case.args)


def errors(options: argparse.Namespace) -> None:
    print(
        tables.table(["case", "true value", "largest miss", "usual error", "within two errors"], [])
    )
    for name in options.cases:
        case, found = EVIDENCE[name](), []
        for seed in range(options.seeds):
            result, first = fit(case, seed), options.repeats * seed
            found += [ours(case, result, first + i) for i in range(options.repeats)]
        values, stated = np.transpose(found)
        misses = np.abs(values - case.log_evidence)
        cells = f"{case.log_evidence:.3f}", f"{misses.max():.4f}", f"{np.median(stated):.4f}"
        print(
            tables.line([name, *cells, f"{(misses < 2 * stated).sum()} of {len(found)}"]),
            flush=True,
        )


def _likelihood(case: Case) -> Callable[[jax.Array], jax.Array]:
    """Of standard normals, which the prior's quantiles turn into the parameters."""
    if len(case.args[0].shape) == 1:
        y, sds = case.args

        def schools(z: jax.Array) -> jax.Array:
            spread = 5 * jnp.tan(np.pi / 2 * norm.cdf(z[9]))
            return norm.logpdf(y, 5 * z[8] + spread * z[:8], sds).sum()

        return schools
    from scipy import stats

    (x, y), grid = case.args, np.linspace(-7, 7, 2001)
    log_sds = np.log(stats.invgamma(3, scale=2).isf(stats.norm.sf(grid))) / 2

    def regression(z: jax.Array) -> jax.Array:
        sd = jnp.exp(jnp.interp(z[0], grid, log_sds))
        return norm.logpdf(y, x @ z[1:] * sd, sd).sum()

    return regression


def blackjax_smc(case: Case) -> Callable[[int], float]:
    """Each temperature takes five steps of HMC, in the frame of the particles' covariance."""
    import blackjax

    likelihood = _likelihood(case)

    def algorithm(covariance: jax.Array) -> Any:
        settings = {"step_size": 0.5 * case.size**-0.25, "inverse_mass_matrix": covariance}
        settings = blackjax.smc.extend_params(settings | {"num_integration_steps": 5})
        kernel, resample = blackjax.hmc.build_kernel(), blackjax.smc.resampling.systematic
        return blackjax.adaptive_tempered_smc(
            lambda z: -z @ z / 2,
            likelihood,
            kernel,
            blackjax.hmc.init,
            settings,
            resample,
            0.7,
            num_mcmc_steps=5,
        )

    step = jax.jit(lambda key, state: algorithm(jnp.cov(state.particles.T)).step(key, state))

    def run(seed: int) -> float:
        key, total = jax.random.key(seed), 0.0
        state = algorithm(jnp.eye(case.size)).init(jax.random.normal(key, (PARTICLES, case.size)))
        while state.tempering_param < 1:
            key, used = jax.random.split(key)
            state, info = step(used, state)
            total += float(info.log_likelihood_increment)
        return total

    return run


def pymc_smc(case: Case) -> Callable[[int], float]:
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model() as model:
        if len(case.args[0].shape) == 1:
            y, sd = case.args
            mean = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        else:
            (x, y), sd = case.args, pm.InverseGamma("variance", 3, 2) ** 0.5
            mean = x @ pm.Normal("z", shape=case.size - 1) * sd
        pm.Normal("y", mean, sd, observed=y)

    def run(seed: int) -> float:
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        found = pm.sample_smc(PARTICLES, model=model, random_seed=seed, **options)
        return float(np.hstack(found.sample_stats["log_marginal_likelihood"].values.ravel())[-1])

    return run


def peers(options: argparse.Namespace) -> None:
    """A cell has the root mean square miss, and the seconds of a first call and of later ones."""
    samplers = {
        "ours": lambda case: lambda seed: ours(case, fit(case, seed), seed).value,
        "`pm.sample_smc`": pymc_smc,
        "BlackJAX": blackjax_smc,
    }
    print(tables.table(["case", *samplers], []))
    for name in (name for name in options.cases if name.startswith(("regression", "centred"))):
        case, cells = EVIDENCE[name](), []
        for build in samplers.values():
            run, misses, seconds = build(case), [], []
            while len(misses) < options.seeds and (len(misses) < 2 or sum(seconds) < 30):
                began = time.perf_counter()
                misses.append(run(len(misses)) - case.log_evidence)
                seconds.append(time.perf_counter() - began)
            figures = (
                np.sqrt(np.mean(np.square(misses))),
                seconds[0],
                np.median(seconds[1:] or np.nan),
            )
            cells.append(", ".join(f"{figure:.2g}" for figure in figures))
        print(tables.line([name, *cells]), flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.evidence", description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=["errors", "peers"], default=["errors", "peers"]
    )
    parser.add_argument("--cases", nargs="+", choices=EVIDENCE, default=list(EVIDENCE))
    parser.add_argument("--seeds", type=int, default=5, help="a peer stops sooner after 30 s")
    parser.add_argument("--repeats", type=int, default=20, help="of the estimate, for each fit")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    for part in options.parts:
        {"errors": errors, "peers": peers}[part](options)
        print()
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
