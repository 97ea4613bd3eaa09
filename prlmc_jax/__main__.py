"""A demonstration on the eight schools of Rubin (1981): `python -m prlmc_jax`.

The paper's two samplers come first, on a form of the model whose posterior is known exactly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import prlmc_jax
from prlmc_jax.kernels import SamplingAlgorithm

# The estimated effect of coaching on test scores in each school, and its standard error.
EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])

SPREAD, CHAINS = 10, 4000
R, Q = 8, 3  # the midpoints and the rounds in a step


def quantities(position: dict[str, jax.Array]) -> dict[str, jax.Array]:
    tau = jnp.exp(position["log_tau"])
    return {"mu": position["mu"], "tau": tau, "theta": position["mu"] + tau * position["z"]}


def logdensity(position: dict[str, jax.Array]) -> jax.Array:
    model = quantities(position)
    prior = norm.logpdf(position["z"]).sum() + norm.logpdf(model["mu"], 0, 5)
    prior += cauchy.logpdf(model["tau"], 0, 5) + position["log_tau"]  # with the log Jacobian
    return prior + norm.logpdf(EFFECTS, model["theta"], ERRORS).sum()


def with_known_spread(position: jax.Array) -> jax.Array:
    """The log density of mu and theta when tau is `SPREAD`. It is a Gaussian's."""
    mu, theta = position[0], position[1:]
    groups = norm.logpdf(theta, mu, SPREAD) + norm.logpdf(EFFECTS, theta, ERRORS)
    return norm.logpdf(mu, 0, 5) + groups.sum()


def show_the_papers_samplers() -> None:
    """Each runs beside its sequential form, which crosses the same time one midpoint at a time."""
    start = jnp.zeros(1 + len(EFFECTS))
    precision = -np.asarray(jax.jit(jax.hessian(with_known_spread))(start), float)
    covariance = np.linalg.inv(precision)
    mean = covariance @ jax.jit(jax.grad(with_known_spread))(start)
    least, *_, most = np.linalg.eigvalsh(precision)
    # The rule of thumb of docs/kernels.md.
    friction = 2 * least
    overdamped, kinetic = 0.5 / most, 1 / np.sqrt(friction * most)

    def row(name: str, rounds: str, means: np.ndarray, sds: np.ndarray) -> None:
        cells = (f"{m:5.2f} +/- {sd:4.2f}" for m, sd in zip(means[:3], sds, strict=False))
        print(f"{name:8}{rounds:>7}", *cells, sep="   ")

    def run(name: str, algorithm: SamplingAlgorithm, num_steps: int, rounds_a_step: int) -> None:
        def last_position(key: jax.Array) -> jax.Array:
            return prlmc_jax.run(key, algorithm, start, num_steps, num_steps)[0].position

        ends = np.asarray(jax.vmap(last_position)(jax.random.split(jax.random.key(0), CHAINS)))
        row(name, f"{num_steps * rounds_a_step:,}", ends.mean(axis=0), ends.std(axis=0))

    print(f"With tau fixed at {SPREAD}: the mean +/- sd over the last states of {CHAINS:,} chains.")
    print(f"The parallel samplers take {R} midpoints at once, and the others one by one.")
    print(f"{'rounds':>15}", *(f"{name:>14}" for name in ("mu", "theta[0]", "theta[1]")), sep="   ")
    row("exact", "", mean, np.sqrt(covariance.diagonal()))
    run("pRLMC", prlmc_jax.prlmc(with_known_spread, overdamped, R, Q), 160, Q)
    run("RLMC", prlmc_jax.rlmc(with_known_spread, overdamped / R), 160 * R, 2)
    run("pRKLMC", prlmc_jax.prklmc(with_known_spread, kinetic, friction, R, Q), 20, Q)
    run("RKLMC", prlmc_jax.rklmc(with_known_spread, kinetic / R, friction), 20 * R, 2)


def main() -> None:
    print("Eight schools: mu is the mean effect, tau its spread and theta each school's effect.\n")
    show_the_papers_samplers()
    print("\nWith tau unknown, by prlmc_jax.sample, which tunes itself:")
    start = {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(8)}
    prlmc_jax.sample(
        jax.random.key(0), logdensity, start, target_ess=2000, keep=quantities
    ).summary()


if __name__ == "__main__":
    main()
