"""Priors with mass closer to a bound than 32 bits can tell, where NumPyro's transforms clip."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.contrib.funsor import config_enumerate, enum
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import stats

import prlmc_jax.numpyro
from prlmc_jax.numpyro.model import functions_of
from prlmc_jax.numpyro.sites import sites_of

KEY = jax.random.key(0)


def test_the_empty_cells_of_a_sparse_dirichlet_are_alike_in_32_bits(assert_mean):
    counts = np.array([5, 0, 3, 0, 0])

    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(5, 0.05)))
        numpyro.sample("counts", dist.Multinomial(8, shares), obs=counts)

    with jax.enable_x64(False):
        shares = prlmc_jax.numpyro.sample(KEY, model, num_draws=500).draws["shares"]
    assert shares.dtype == np.float32
    for bound in 1e-6, 1e-20:
        assert_mean(shares[..., counts == 0] < bound, stats.beta(0.05, 8.2).cdf(bound))


SPARSE = {
    "Beta": lambda: dist.Beta(0.02, 0.03),
    "BetaProportion": lambda: dist.BetaProportion(0.4, 0.05),
    "Chi2": lambda: dist.Chi2(0.02),
    "Dirichlet": lambda: dist.Dirichlet(jnp.array([0.02, 0.03])),
    "Gamma": lambda: dist.Gamma(0.01, 0.01),
    "InverseGamma": lambda: dist.InverseGamma(0.01, 0.01),
    "Kumaraswamy": lambda: dist.Kumaraswamy(0.02, 0.03),
    "LKJ": lambda: dist.LKJ(2, 0.02),
    "LKJCholesky": lambda: dist.LKJCholesky(2, 0.02),
}


@pytest.mark.parametrize("name", SPARSE)
def test_no_mass_is_lost_at_a_bound_in_32_bits(name):
    grid = np.linspace(-1500, 1500, 30_001, dtype=np.float32)
    with jax.enable_x64(False):
        sites = sites_of(lambda: numpyro.sample("x", SPARSE[name]()), (), {})
        energy = jax.value_and_grad(functions_of(sites, False).potential())
        points = {"x": grid.reshape(-1, *sites.unconstrained["x"].shape)}
        energies, gradients = jax.jit(jax.vmap(energy))(points)
    assert np.trapezoid(np.exp(-np.float64(energies)), grid) == pytest.approx(1, abs=1e-4)
    assert np.isfinite(gradients["x"][np.isfinite(energies)]).all()


def test_away_from_the_bounds_the_density_and_the_values_are_numpyros():
    def model():
        weight = numpyro.sample("weight", dist.Gamma(2.0, 3.0))
        with numpyro.plate("row", 2), numpyro.handlers.scale(scale=0.5):
            pick = numpyro.sample("pick", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            numpyro.sample("chance", dist.Beta(weight + pick, 2.0))
            numpyro.sample("shares", dist.Dirichlet(weight * jnp.arange(1, 5)))
            numpyro.sample("factor", dist.LKJCholesky(4, weight))
            numpyro.sample("sizes", dist.InverseGamma(weight, 2.0).expand([3]).to_event(1))
            with numpyro.handlers.mask(mask=np.array([True, False])):
                numpyro.sample("masked", dist.Dirichlet(jnp.arange(1.0, 4)))
        numpyro.sample("matrix", dist.LKJ(3, weight))
        numpyro.sample("other", dist.Kumaraswamy(weight, 3.0))

    def looped():
        def step(size, _):
            return numpyro.sample("size", dist.Gamma(size, 1.0)), None

        scan(step, numpyro.sample("first", dist.Chi2(3.0)), None, length=3)

    for ours, theirs in (model, enum(config_enumerate(model), -2)), (looped, looped):
        sites, rng = sites_of(ours, (), {}), np.random.default_rng(0)
        position = {name: rng.normal(size=x.shape) for name, x in sites.unconstrained.items()}
        functions = functions_of(sites, False)

        def both(x, functions=functions, theirs=theirs):
            energy = potential_energy(theirs, (), {}, x, enum=isinstance(theirs, enum))
            found = functions.potential()(x), functions.constrain()(x)
            return found, (energy, constrain_fn(theirs, (), {}, x))

        jax.tree.map(np.testing.assert_allclose, *jax.jit(both)(position))


@pytest.mark.long
def test_any_other_site_that_reaches_the_clipping_is_named():
    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        numpyro.factor("sparse", -0.9 * jnp.log1p(-chance))

    with jax.enable_x64(False), pytest.warns(match="of chance are too close to a bound"):
        prlmc_jax.numpyro.sample(KEY, model, num_draws=100)
