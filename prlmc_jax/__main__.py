"""Sample the eight schools model (Rubin, 1981) and print a summary: `python -m prlmc_jax`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import prlmc_jax

# The estimated effect of coaching on test scores in each school, and its standard error.
EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])


def quantities(position: dict[str, jax.Array]) -> dict[str, jax.Array]:
    tau = jnp.exp(position["log_tau"])
    return {"mu": position["mu"], "tau": tau, "theta": position["mu"] + tau * position["z"]}


def logdensity(position: dict[str, jax.Array]) -> jax.Array:
    model = quantities(position)
    prior = norm.logpdf(position["z"]).sum() + norm.logpdf(model["mu"], 0, 5)
    prior += cauchy.logpdf(model["tau"], 0, 5) + position["log_tau"]  # with the log Jacobian
    return prior + norm.logpdf(EFFECTS, model["theta"], ERRORS).sum()


def main() -> None:
    start = {"mu": 0.0, "log_tau": 0.0, "z": np.zeros(8)}
    print("Eight schools: mu is the mean effect, tau its spread and theta each school's effect.")
    prlmc_jax.sample(
        jax.random.key(0), logdensity, start, target_ess=2000, keep=quantities
    ).summary()


if __name__ == "__main__":
    main()
