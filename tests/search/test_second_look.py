"""The second look, on a hierarchy with two basins whose masses are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.targets import densities as d
from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.arrays import integer
from prlmc_jax.explore import multistart, second_look


def logdensity(position):
    """Non-centred effects, and a mixture whose part at 1.5 has e²⁰ times the mass of the other."""
    which, log_sd, effects = position[0], position[1], position[2:]
    groups = d.normal(log_sd) + d.normal(effects) + d.normal(jnp.exp(log_sd) * effects, 1, 0.3)
    return groups + jnp.logaddexp(d.normal(which, -1.5, 0.1), 20 + d.normal(which, 1.5, 0.1))


def better_start(which, seed):
    batch = jax.jit(jax.vmap(jax.value_and_grad(lambda x: -logdensity(x))))
    rng, origin = np.random.default_rng(seed), np.zeros((1, 10))
    noise = rng.uniform(-1, 1, multistart.noise_shape(origin, 64))

    def evaluate(rows):
        return Point(rows, *map(np.asarray, batch(rows)))

    limits = integer(1000), lambda: True, lambda verdict: verdict
    probe, scouts = multistart.equipped(evaluate, 64, origin, noise, *limits)
    return second_look.better_start(probe, np.append([which, 0], rng.normal(size=8)), scouts)[0]


@pytest.mark.parametrize("seed", range(3))
def test_chains_are_moved_from_the_light_basin_and_not_from_the_heavy_one(seed):
    with np.errstate(all="ignore"):
        assert better_start(-1.5, seed)[0] == pytest.approx(1.5, abs=0.3)
        stay = better_start(1.5, seed)
    assert stay is None
