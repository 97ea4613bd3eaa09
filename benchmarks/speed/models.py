"""Posteriors that are only timed, and so need no reference, beside those of `targets`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import targets
from benchmarks.accelerator.models import logistic_data
from benchmarks.targets import Target, database, fields
from benchmarks.targets import densities as d
from benchmarks.targets.reference import long_nuts
from benchmarks.targets.target import on_device


def election88() -> Target:
    """Votes by five groupings. The position is (beta[5], logits of their scales, effects)."""
    posterior = "election88-election88_full"
    groupings = "age", "edu", "age_edu", "state", "region_full"
    counts = database.data(posterior, *(f"n_{name}" for name in groupings))
    firsts, owners = np.cumsum([0, *counts[:-1]]), np.repeat(np.arange(5), counts)
    members = np.array(database.data(posterior, *groupings)) - 1 + firsts[:, None]
    black, female, before, y = database.data(posterior, "black", "female", "v_prev_full", "y")
    x = np.column_stack([np.ones(len(y)), black, female, before, female * black])

    def logdensity(
        position: jax.Array, members: jax.Array, x: jax.Array, y: jax.Array
    ) -> jax.Array:
        beta, logits, effects = jnp.split(position, [5, 10])
        prior = d.normal(beta, 0, 100) + d.logit_beta(logits, 1, 1)
        population = d.normal(effects, 0, 100 * jax.nn.sigmoid(logits)[owners])
        return prior + population + d.bernoulli(y, x @ beta + sum(effects[row] for row in members))

    args = jnp.asarray(members), *on_device(x, y)
    return Target("election88", logdensity, args, jnp.zeros(10 + len(owners)), long_nuts)


def radon_all() -> Target:
    """The model of `radon_intercept`, on the counties of all states."""
    posterior, twin = "radon_all-radon_variable_intercept_centered", targets.load("radon_intercept")
    count, county, *rows = database.data(posterior, "J", "county_idx", "floor_measure", "log_radon")
    args = jnp.asarray(county - 1), *on_device(*rows)
    return Target("radon_all", twin.logdensity, args, jnp.zeros(int(count) + 4), long_nuts)


def small_logistic() -> Target:
    """The model of `logistic`, with 1,000 rows and 25 features."""
    args, twin = on_device(*logistic_data(1000)), targets.load("logistic")
    return Target("small_logistic", twin.logdensity, args, jnp.zeros(25), long_nuts)


_BUILDERS: dict[str, Callable[[], Target]] = {
    "election88": election88,
    "radon_all": radon_all,
    "25 parameters": small_logistic,
    "2,000 parameters": lambda: fields.local_level(1998),
    "50,000 rows": lambda: targets.load("logistic"),
}


def load(name: str) -> Target:
    """One of these, or of `targets`."""
    return _BUILDERS[name]() if name in _BUILDERS else targets.load(name)
