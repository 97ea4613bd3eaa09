"""Every prior that NumPyro ships has, alone, an evidence of 0, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from numpyro.infer.reparam import CircularReparam, ProjectedNormalReparam

from prlmc_jax.model.layout import Layout
from prlmc_jax.numpyro import angles, priors
from prlmc_jax.numpyro.model import functions_of
from prlmc_jax.numpyro.sites import sites_of
from tests.integral import assert_normalised
from tests.marks import some_long

ZEROS, PAIR = np.zeros(2), np.array([1.5, 2.5])
SPREAD = np.array([[1.0, 0.4], [0.4, 1.0]])
PATH = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
FLAT = dist.ImproperUniform(constraints.real, (), ())
HALVES = dist.Categorical(np.array([0.3, 0.7]))


def drifting(first):
    return np.array([0.0, 0.5]), lambda x, _: (-x, 1.0), first


# The arguments of each distribution. A name in brackets tells two cases of one apart.
PROPER = {
    "AsymmetricLaplace": (0.5, 1.2, 0.7),
    "AsymmetricLaplaceQuantile": (0.5, 1.2, 0.3),
    "Beta": (2.0, 0.7),
    "BetaProportion": (0.3, 4.0),
    "CAR": (0.0, 0.5, 2.0, PATH),
    "Cauchy": (0.5, 0.2),
    "Chi2": (3.0,),
    "CirculantNormal": (ZEROS, SPREAD[0]),
    "Dagum": (2.0, 3.0, 1.5),
    "Dirichlet": (np.array([2.0, 0.7, 3.0]),),
    "DoublyTruncatedPowerLaw": (-2.0, 1.0, 3.0),
    "EulerMaruyama": drifting(dist.Normal()),
    "ExpandedDistribution": (dist.HalfNormal(), (2,)),
    "Exponential": (2.0,),
    "FoldedDistribution": (dist.Normal(1.0),),
    "Gamma": (2.0, 3.0),
    "GaussianCopula": (dist.Normal(ZEROS, 2.0), SPREAD),
    "GaussianCopulaBeta": (PAIR, PAIR, SPREAD),
    "GaussianRandomWalk": (0.7, 2),
    "GaussianStateSpace": (2, np.full((1, 1), 0.5), np.full((1, 1), 2.0)),
    "Gompertz": (2.0, 0.5),
    "Gumbel": (0.5, 1.2),
    "HalfCauchy": (2.0,),
    "HalfNormal": (2.0,),
    "Independent": (dist.Gamma(PAIR), 1),
    "InverseGamma": (3.0, 2.0),
    "InverseWishart": (5.0, SPREAD),
    "InverseWishartCholesky": (5.0, SPREAD),
    "Kumaraswamy": (2.0, 3.0),
    "LKJ": (3, 2.0),
    "LKJCholesky": (3, 0.7),
    "Laplace": (0.5, 1.2),
    "LeftTruncatedDistribution": (dist.Normal(), 0.5),
    "LeftTruncatedGamma": (dist.Gamma(2.0), 0.5),
    "Levy": (0.5, 1.2),
    "LogNormal": (0.5, 1.2),
    "LogUniform": (0.5, 4.0),
    "Logistic": (0.5, 1.2),
    "LowRankMultivariateNormal": (ZEROS, PAIR[:, None], PAIR),
    "LowerTruncatedPowerLaw": (-2.5, 2.0),
    "MaskedDistribution": (dist.Normal(), True),
    "MatrixNormal": (np.zeros((2, 1)), np.tril(SPREAD), np.full((1, 1), 2.0)),
    "MixtureGeneral": (HALVES, [dist.Normal(), dist.Laplace(1.0)]),
    "MixtureSameFamily": (HALVES, dist.Gamma(PAIR)),
    "MixtureSameFamily[angles]": (HALVES, dist.VonMises(PAIR, 2.0)),
    "MultivariateNormal": (ZEROS, SPREAD),
    "MultivariateStudentT": (5.0, ZEROS, np.tril(SPREAD)),
    "Normal": (0.5, 1.2),
    "Pareto": (2.0, 3.0),
    "ProjectedNormal": (PAIR,),
    "RelaxedBernoulliLogits": (0.7, 0.5),
    "RightTruncatedDistribution": (dist.Normal(), 0.5),
    "RightTruncatedGamma": (dist.Gamma(2.0), 3.0),
    "SineBivariateVonMises": (0.5, 3.0, 2.0, 3.0, 0.5),
    "SineSkewed": (dist.VonMises(np.ones(1), 2.0).to_event(1), np.array([0.5])),
    "SoftLaplace": (0.5, 1.2),
    "StudentT": (4.0, 0.5, 1.2),
    "TransformedDistribution[ordered]": (dist.Normal(PAIR), transforms.OrderedTransform()),
    "TransformedDistribution[cuts]": (
        dist.Dirichlet(np.array([2.0, 3.0, 4.0])),
        transforms.SimplexToOrderedTransform(),
    ),
    "TruncatedPolyaGamma": (),
    "TwoSidedTruncatedDistribution": (dist.Normal(), -0.5, 2.0),
    "TwoSidedTruncatedGamma": (dist.Gamma(2.0), 0.5, 3.0),
    "Uniform": (-1.0, 2.0),
    "VonMises": (3.0, 2.0),
    "VonMises[reparam]": (3.0, 2.0),
    "Weibull": (2.0, 1.5),
    "Wishart": (4.0, SPREAD),
    "WishartCholesky": (4.0, SPREAD),
    "ZeroSumNormal": (1.2, (3,)),
}
REPARAMS = {"ProjectedNormal": ProjectedNormalReparam(), "VonMises[reparam]": CircularReparam()}
REFUSED = {
    "Delta": (1.0,),
    "EulerMaruyama[flat]": drifting(FLAT),
    "HurdleGamma": (0.3, 2.0, 1.0),
    "HurdleLogNormal": (0.3, 0.0, 1.0),
    "HurdleLogits": (dist.Gamma(2.0), 0.3),
    "HurdleProbs": (dist.Gamma(2.0), 0.3),
    "ImproperUniform": (constraints.positive, (), ()),
    "ImproperUniform[ordered]": (constraints.ordered_vector, (), (2,)),
    "IntervalCensoredDistribution": (dist.Normal(), True, False),
    "LeftCensoredDistribution": (dist.Normal(), True),
    "MaskedDistribution[off]": (dist.Normal(), False),
    "MixtureGeneral[flat]": (HALVES, [FLAT, FLAT]),
    "RightCensoredDistribution": (dist.Normal(), True),
}
DISCRETE = """BernoulliLogits BernoulliProbs BetaBinomial BetaNegativeBinomial BinomialLogits
BinomialProbs CategoricalLogits CategoricalProbs DirichletMultinomial DiscreteUniform GammaPoisson
GeometricLogits GeometricProbs HurdleNegativeBinomial2 HurdlePoisson MultinomialLogits
MultinomialProbs NegativeBinomial2 NegativeBinomialLogits NegativeBinomialProbs OrderedLogistic
Poisson ZeroInflatedLogits ZeroInflatedPoisson ZeroInflatedProbs"""
NOT_PRIORS = "Distribution", "Unit"


def test_every_distribution_that_numpyro_ships_has_a_case():
    """A function such as `TruncatedNormal` only picks one of these classes."""
    classes = {name: each for name, each in vars(dist).items() if isinstance(each, type)}
    shipped = {name for name, each in classes.items() if issubclass(each, dist.Distribution)}
    known = [*PROPER, *REFUSED, *DISCRETE.split(), *NOT_PRIORS]
    assert shipped <= {name.partition("[")[0] for name in known}


def alone(name):
    @numpyro.handlers.reparam(config={"x": REPARAMS.get(name)})
    def model():
        arguments = (PROPER | REFUSED)[name]
        arguments = [jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in arguments]
        numpyro.sample("x", getattr(dist, name.partition("[")[0])(*arguments))

    return sites_of(model, (), {})


@pytest.mark.parametrize("name", some_long(list(PROPER), "GaussianCopulaBeta"))
def test_a_proper_prior_has_an_evidence_of_zero(name):
    sites = alone(name)
    energy, added = functions_of(sites, False).potential(), priors.log_mass(sites, (), {})
    layout = Layout.of(jax.eval_shape(lambda x: angles.to_plane(x, sites), sites.unconstrained))
    logdensities = jax.jit(jax.vmap(lambda row: -energy(layout.unflatten(row)) - added))
    assert_normalised(logdensities, layout.size)


@pytest.mark.parametrize("name", REFUSED)
def test_any_other_is_refused_by_name(name):
    with pytest.raises(ValueError, match=r"\['x'\] is improper|'x' has a (.* point mass|delta)"):
        priors.log_mass(alone(name), (), {})


def test_a_prior_that_is_cut_to_an_ordered_support_is_refused_by_name():
    class Ordered(dist.MultivariateNormal):
        support = constraints.ordered_vector

    sites = sites_of(lambda: numpyro.sample("x", Ordered(ZEROS, SPREAD)), (), {})
    with pytest.raises(ValueError, match=r"'x' has an ordered support.*OrderedTransform"):
        priors.log_mass(sites, (), {})
