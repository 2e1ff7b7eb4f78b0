"""One member of every family that `jaxfilter.distributions` exposes, with its support written out."""

import numpy as np

from jaxfilter import distributions as d
from jaxfilter.distributions import tfp

tfb = tfp.library().bijectors
INF, PI = np.inf, np.pi
LINE, HALF, UNIT = (-INF, INF), (0.0, INF), (0.0, 1.0)
FACTOR = np.array([[1.0, 0.0], [0.6, 0.5]])
MEAN, POINTS = np.array([0.5, -1.0]), np.array([[0.0], [0.7]])


def operator():
    return tfp.library().tf2jax.linalg.LinearOperatorLowerTriangular(FACTOR)


def kernel():
    return tfp.library().math.psd_kernels.ExponentiatedQuadratic(np.float64(1.0), np.float64(1.0))


def choice():
    return d.Categorical(probs=[0.3, 0.7])


CONTINUOUS = {
    "AsymmetricLaplace": (lambda: d.AsymmetricLaplace(0.3, 0.5, 1.2), LINE),
    "Beta": (lambda: d.Beta(2.0, 3.0), UNIT),
    # Its density is NaN near one if the second and fourth arguments sum to a whole number.
    "BetaQuotient": (lambda: d.BetaQuotient(3.2, 2.3, 6.1, 3.4), HALF),
    "Cauchy": (lambda: d.Cauchy(0.5, 1.2), LINE),
    "Chi": (lambda: d.Chi(3.0), HALF),
    "Chi2": (lambda: d.Chi2(3.0), HALF),
    "ContinuousBernoulli": (lambda: d.ContinuousBernoulli(probs=0.3), UNIT),
    "DoublesidedMaxwell": (lambda: d.DoublesidedMaxwell(0.5, 1.2), LINE),
    "ExpGamma": (lambda: d.ExpGamma(2.0, 1.5), LINE),
    "ExpInverseGamma": (lambda: d.ExpInverseGamma(2.0, 1.5), LINE),
    "Exponential": (lambda: d.Exponential(1.5), HALF),
    "ExponentiallyModifiedGaussian": (lambda: d.ExponentiallyModifiedGaussian(0.5, 1.2, 0.8), LINE),
    "Gamma": (lambda: d.Gamma(2.0, 1.5), HALF),
    "GammaGamma": (lambda: d.GammaGamma(2.0, 6.0, 3.0), HALF),
    "GeneralizedExtremeValue": (lambda: d.GeneralizedExtremeValue(0.5, 1.2, -0.3), (-INF, 4.5)),
    "GeneralizedNormal": (lambda: d.GeneralizedNormal(0.5, 1.2, 1.5), LINE),
    "GeneralizedPareto": (lambda: d.GeneralizedPareto(0.5, 1.2, -0.3), (0.5, 4.5)),
    "Gumbel": (lambda: d.Gumbel(0.5, 1.2), LINE),
    "HalfCauchy": (lambda: d.HalfCauchy(0.5, 1.2), (0.5, INF)),
    "HalfNormal": (lambda: d.HalfNormal(1.2), HALF),
    "HalfStudentT": (lambda: d.HalfStudentT(6.0, 0.5, 1.2), (0.5, INF)),
    "Horseshoe": (lambda: d.Horseshoe(1.2), LINE),
    "InverseGamma": (lambda: d.InverseGamma(6.0, 3.0), HALF),
    "InverseGaussian": (lambda: d.InverseGaussian(1.2, 3.0), HALF),
    "JohnsonSU": (lambda: d.JohnsonSU(0.4, 1.5, 0.5, 1.2), LINE),
    "Kumaraswamy": (lambda: d.Kumaraswamy(2.0, 3.0), UNIT),
    "LambertWDistribution": (lambda: d.LambertWDistribution(d.Normal(0.5, 1.2), 0.5, 1.2, 0.1), LINE),
    "LambertWNormal": (lambda: d.LambertWNormal(0.5, 1.2, 0.1), LINE),
    "Laplace": (lambda: d.Laplace(0.5, 1.2), LINE),
    "LogLogistic": (lambda: d.LogLogistic(0.5, 0.2), HALF),
    "LogNormal": (lambda: d.LogNormal(0.5, 0.4), HALF),
    "Logistic": (lambda: d.Logistic(0.5, 1.2), LINE),
    "LogitNormal": (lambda: d.LogitNormal(0.5, 0.8), UNIT),
    "Mixture": (lambda: d.Mixture(choice(), [d.Gamma(2.0, 1.5), d.LogNormal(0.5, 0.4)]), HALF),
    "MixtureSameFamily": (lambda: d.MixtureSameFamily(choice(), d.Exponential([1.0, 3.0])), HALF),
    "Moyal": (lambda: d.Moyal(0.5, 1.2), LINE),
    "NoncentralChi2": (lambda: d.NoncentralChi2(3.0, 1.5), HALF),
    "Normal": (lambda: d.Normal(0.5, 1.2), LINE),
    "NormalInverseGaussian": (lambda: d.NormalInverseGaussian(0.5, 1.2, 1.5, 0.4), LINE),
    "PERT": (lambda: d.PERT(-1.0, 0.5, 3.0), (-1, 3)),
    "Pareto": (lambda: d.Pareto(6.0, 1.2), (1.2, INF)),
    "RelaxedBernoulli": (lambda: d.RelaxedBernoulli(2.0, probs=0.3), UNIT),
    "Shifted": (lambda: d.Shifted(d.Exponential(1.5), 1.0, -2.0), (-INF, 1)),
    "SigmoidBeta": (lambda: d.SigmoidBeta(2.0, 3.0), LINE),
    "SinhArcsinh": (lambda: d.SinhArcsinh(0.5, 1.2, 0.4, 1.3), LINE),
    "SizeBiasedNormal": (lambda: d.SizeBiasedNormal(2.0, 0.5, 1.2), HALF),
    "SkewedT": (lambda: d.SkewedT(6.0, 1.4, 0.5, 1.2), LINE),
    "SqrtInverseGamma": (lambda: d.SqrtInverseGamma(4.0, 3.0), HALF),
    "Stable": (lambda: d.Stable(1.6, 0.3, 0.5, 1.2), LINE),
    "StudentT": (lambda: d.StudentT(6.0, 0.5, 1.2), LINE),
    "TransformedDistribution": (lambda: d.TransformedDistribution(d.Normal(0.5, 1.2), tfb.Softplus()), HALF),
    "Triangular": (lambda: d.Triangular(-1.0, 3.0, 0.5), (-1, 3)),
    "TruncatedCauchy": (lambda: d.TruncatedCauchy(0.5, 1.2, -1.0, 3.0), (-1, 3)),
    "TruncatedNormal": (lambda: d.TruncatedNormal(0.5, 1.2, -1.0, 3.0), (-1, 3)),
    "TwoPieceNormal": (lambda: d.TwoPieceNormal(0.5, 1.2, 1.4), LINE),
    "TwoPieceStudentT": (lambda: d.TwoPieceStudentT(6.0, 0.5, 1.2, 1.4), LINE),
    "Uniform": (lambda: d.Uniform(-1.0, 3.0), (-1, 3)),
    "Weibull": (lambda: d.Weibull(1.5, 1.2), HALF),
}
# Each is given with the turn about its direction.
CIRCULAR = {
    "VonMises": (lambda: d.VonMises(2.5, 1.5), (2.5 - PI, 2.5 + PI)),
    "WrappedCauchy": (lambda: d.WrappedCauchy(0.5, 0.4), (0.5 - PI, 0.5 + PI)),
}
COUNTS = np.arange(300.0)
DISCRETE = {
    "Bernoulli": (lambda: d.Bernoulli(probs=0.3), COUNTS[:2]),
    "BetaBinomial": (lambda: d.BetaBinomial(5, 2.0, 3.0), COUNTS[:6]),
    "Binomial": (lambda: d.Binomial(5, probs=0.3), COUNTS[:6]),
    "Categorical": (lambda: d.Categorical(probs=[0.2, 0.5, 0.3]), COUNTS[:3]),
    "Empirical": (lambda: d.Empirical([-1.0, 0.25, 0.25, 2.0]), np.array([-1, 0.25, 2])),
    "FiniteDiscrete": (
        lambda: d.FiniteDiscrete([-1, 0.25, 2], probs=[0.2, 0.5, 0.3]),
        np.array([-1, 0.25, 2]),
    ),
    "Geometric": (lambda: d.Geometric(probs=0.3), COUNTS),
    "Inflated": (lambda: d.Inflated(d.Poisson(2.5), inflated_loc_probs=0.2), COUNTS),
    "NegativeBinomial": (lambda: d.NegativeBinomial(3.0, probs=0.4), COUNTS),
    "OrderedLogistic": (lambda: d.OrderedLogistic([-1.0, 0.5], 0.2), COUNTS[:3]),
    "Poisson": (lambda: d.Poisson(2.5), COUNTS),
    "PoissonLogNormalQuadratureCompound": (lambda: d.PoissonLogNormalQuadratureCompound(0.5, 0.4), COUNTS),
    "ProbitBernoulli": (lambda: d.ProbitBernoulli(0.4), COUNTS[:2]),
    "QuantizedDistribution": (lambda: d.QuantizedDistribution(d.Gamma(2.0, 0.7)), COUNTS + 1),
    "Skellam": (lambda: d.Skellam(2.5, 1.5), COUNTS[:61] - 30),
    "StoppingRatioLogistic": (lambda: d.StoppingRatioLogistic([-1.0, 0.5], 0.2), COUNTS[:3]),
    "ZeroInflatedNegativeBinomial": (
        lambda: d.ZeroInflatedNegativeBinomial(inflated_loc_probs=0.2, total_count=3.0, probs=0.4),
        COUNTS,
    ),
    "Zipf": (lambda: d.Zipf(6.0), COUNTS + 1),
}
# Each is given with whether it is discrete, and a value outside its support if there is one.
VECTORS = {
    "BatchBroadcast": (lambda: d.BatchBroadcast(d.Exponential(1.5), [2]), False, [1, -1]),
    "BatchConcat": (lambda: d.BatchConcat([d.Exponential([1.5]), d.Normal([0.0], 1.0)], 0), False, [-1, 1]),
    "BatchReshape": (lambda: d.BatchReshape(d.Poisson(2.5), [1]), True, [0.5]),
    "Blockwise": (lambda: d.Blockwise([d.Poisson(2.5), d.SkewedT(9.0, 1.4)]), True, [0.5, 1]),
    "DeterminantalPointProcess": (lambda: d.DeterminantalPointProcess([1.0, 2.0], np.eye(2)), True, [2, 0]),
    "Dirichlet": (lambda: d.Dirichlet([2.0, 3.0]), False, [0.5, 0.7]),
    "DirichletMultinomial": (lambda: d.DirichletMultinomial(4, [2.0, 3.0]), True, [1, 2]),
    "ExpRelaxedOneHotCategorical": (lambda: d.ExpRelaxedOneHotCategorical(2.0, MEAN), False, [0.5, 0.5]),
    "FlatDirichlet": (
        lambda: d.FlatDirichlet([2], np.float64, force_probs_to_zero_outside_support=True),
        False,
        [-0.5, 1.5],
    ),
    "HiddenMarkovModel": (
        lambda: d.HiddenMarkovModel(choice(), d.Categorical(FACTOR), d.Poisson([1.0, 4.0]), 2),
        True,
        [0.5, 1],
    ),
    "Independent": (lambda: d.Independent(d.SqrtInverseGamma([6.0, 8.0], 3.0), 1), False, [1, -1]),
    "MarkovChain": (lambda: d.MarkovChain(d.Poisson(2.0), lambda _, x: d.Poisson(1 + x), 2), True, [1, 0.5]),
    "Masked": (lambda: d.Masked(d.Poisson([1.0, 4.0]), np.array([True, True])), True, [0.5, 1]),
    "Multinomial": (lambda: d.Multinomial(4, probs=[0.3, 0.7]), True, [1, 2]),
    "MultivariateStudentTLinearOperator": (
        lambda: d.MultivariateStudentTLinearOperator(9.0, MEAN, operator()),
        False,
        None,
    ),
    "OneHotCategorical": (lambda: d.OneHotCategorical(probs=[0.3, 0.7]), True, [1, 1]),
    "PlackettLuce": (lambda: d.PlackettLuce([1.0, 2.0]), True, [1, 1]),
    "PowerSpherical": (lambda: d.PowerSpherical([0.6, 0.8], 3.0), False, [1, 1]),
    "RelaxedOneHotCategorical": (lambda: d.RelaxedOneHotCategorical(2.0, MEAN), False, [0.5, 0.7]),
    "Sample": (lambda: d.Sample(d.Shifted(d.Poisson(2.5), 1.0, 0.5), 2), True, [1, 1.2]),
    "SphericalUniform": (lambda: d.SphericalUniform(2, dtype=np.float64), False, [1, 1]),
    "StudentTProcess": (lambda: d.StudentTProcess(9.0, kernel(), POINTS), False, None),
    "StudentTProcessRegressionModel": (
        lambda: d.StudentTProcessRegressionModel(9.0, kernel(), POINTS, POINTS + 2, MEAN, 0.1),
        False,
        None,
    ),
    "VonMisesFisher": (lambda: d.VonMisesFisher([0.6, 0.8], 3.0), False, [1, 1]),
}
NORMAL_VECTORS = {
    "GaussianProcess": lambda: d.GaussianProcess(kernel(), POINTS, observation_noise_variance=0.1),
    "GaussianProcessRegressionModel": lambda: d.GaussianProcessRegressionModel(
        kernel(), POINTS, POINTS + 2, MEAN, 0.1
    ),
    "MultivariateNormal": lambda: d.MultivariateNormal(MEAN, FACTOR @ FACTOR.T),
    "MultivariateNormalDiag": lambda: d.MultivariateNormalDiag(MEAN, [0.5, -2.0]),
    "MultivariateNormalDiagPlusLowRank": lambda: d.MultivariateNormalDiagPlusLowRank(
        MEAN, [0.3, 0.3], FACTOR
    ),
    "MultivariateNormalDiagPlusLowRankCovariance": lambda: d.MultivariateNormalDiagPlusLowRankCovariance(
        MEAN, [0.3, 0.3], FACTOR
    ),
    "MultivariateNormalFullCovariance": lambda: d.MultivariateNormalFullCovariance(MEAN, FACTOR @ FACTOR.T),
    "MultivariateNormalLinearOperator": lambda: d.MultivariateNormalLinearOperator(MEAN, operator()),
    "MultivariateNormalTriL": lambda: d.MultivariateNormalTriL(MEAN, FACTOR),
    "VariationalGaussianProcess": lambda: d.VariationalGaussianProcess(
        kernel(), POINTS, POINTS + 1, MEAN, FACTOR, predictive_noise_variance=0.1
    ),
}
NO_VARIANCE = {"Cauchy", "HalfCauchy", "Horseshoe", "Stable"}
# No model may return these: base classes, and those whose values are not scalars or vectors of known size.
UNUSABLE = (
    {
        "Autoregressive",
        "AutoCompositeTensorDistribution",
        "Distribution",
        "CholeskyLKJ",
        "LKJ",
        "LinearGaussianStateSpaceModel",
    }
    | {"MatrixNormalLinearOperator", "MatrixTLinearOperator", "WishartLinearOperator", "WishartTriL"}
    | {name for name in dir(d) if name.startswith("JointDistribution")}
)
WITHOUT_DENSITY = {
    "Bates",
    "Simulated",
    "Deterministic",
    "VectorDeterministic",
    "Diffuse",
    "EllipticalStable",
}
