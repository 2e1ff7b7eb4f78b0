"""What TensorFlow Probability does not say about its own families, by name."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from jaxfilter.distributions import tfp
from jaxfilter.distributions.traits import Traits, common, infinite_variance, unknown_moments

# Families on the whole line whose density is even about `loc`.
SYMMETRIC = frozenset(
    {"DoublesidedMaxwell", "GeneralizedNormal", "Laplace", "Logistic", "Normal", "StudentT"}
)
_SHIFTED_ON_LINE = SYMMETRIC | (
    {"Cauchy", "ExponentiallyModifiedGaussian", "Gumbel", "JohnsonSU", "LambertWNormal", "Moyal"}
    | {"MultivariateStudentTLinearOperator", "NormalInverseGaussian", "SinhArcsinh", "TwoPieceNormal"}
    | {"TwoPieceStudentT"}
)
_ON_LINE = _SHIFTED_ON_LINE | {"ExpGamma", "ExpInverseGamma", "Horseshoe", "SigmoidBeta"}
_SMOOTH = frozenset(
    {"Cauchy", "ExponentiallyModifiedGaussian", "JohnsonSU", "Logistic", "Normal", "NormalInverseGaussian"}
    | {"SinhArcsinh", "StudentT"}
)
# Families in which `loc` only shifts the density.
LOCATION = _SHIFTED_ON_LINE | {"GeneralizedExtremeValue", "GeneralizedPareto", "HalfCauchy", "HalfStudentT"}

NON_NEGATIVE = frozenset({"Chi", "Chi2", "Exponential", "Gamma", "HalfNormal", "NoncentralChi2", "Weibull"})
POSITIVE = frozenset(
    {"BetaQuotient", "GammaGamma", "InverseGamma", "InverseGaussian", "LogLogistic", "LogNormal"}
)
UNIT = frozenset({"Beta", "ContinuousBernoulli", "Kumaraswamy"})
OPEN_UNIT = frozenset({"LogitNormal"})
INTERVAL = frozenset({"Bates", "PERT", "Triangular", "TruncatedCauchy", "TruncatedNormal", "Uniform"})
COUNTS = frozenset({"Geometric", "NegativeBinomial", "Poisson"})
BINARY = frozenset({"Bernoulli", "ProbitBernoulli"})
TRIALS = frozenset({"BetaBinomial", "Binomial"})
CLASSES = frozenset({"Categorical", "OrderedLogistic", "StoppingRatioLogistic"})
TALLIES = frozenset({"DirichletMultinomial", "Multinomial", "OneHotCategorical"})
SIMPLEX = frozenset({"Dirichlet", "RelaxedOneHotCategorical"})
SPHERE = frozenset({"PowerSpherical", "SphericalUniform", "VonMisesFisher"})

_FROM_ZERO = NON_NEGATIVE | POSITIVE | UNIT | OPEN_UNIT | COUNTS | BINARY | TRIALS | CLASSES
_WHOLE = (COUNTS | BINARY | TRIALS | CLASSES | TALLIES) | (
    {"DeterminantalPointProcess", "PlackettLuce", "QuantizedDistribution", "Skellam", "Zipf"}
)
_FIXED_SUPPORT = _ON_LINE | (_FROM_ZERO - TRIALS) | {"Skellam", "Zipf"}
# Those that lack a variance only at some parameter values are caught as a filter runs.
_NO_VARIANCE = frozenset({"Cauchy", "HalfCauchy", "Horseshoe"})
_UNKNOWN_MOMENTS = frozenset(
    {"BetaQuotient", "DeterminantalPointProcess", "ExpRelaxedOneHotCategorical", "PlackettLuce"}
    | {"QuantizedDistribution", "RelaxedOneHotCategorical"}
)
# Families that work out shapes with array operations, which must not be staged.
_COMPUTE_SHAPES = frozenset(
    {"GeneralizedExtremeValue", "HiddenMarkovModel", "Kumaraswamy", "MultivariateStudentTLinearOperator"}
    | {"SphericalUniform"}
)
# Families whose components follow other distributions in a way that cannot be taken apart.
_MEMBERS: dict[str, Callable[[Any], Any]] = {
    "Autoregressive": lambda law: [law.distribution0],
    "Blockwise": lambda law: law.distributions._get_single_sample_distributions(),
    "HiddenMarkovModel": lambda law: [law.observation_distribution],
    "MarkovChain": lambda law: [law.initial_state_prior],
    "Masked": lambda law: [law.distribution],
}


def evaluating(law: Any) -> contextlib.AbstractContextManager[Any]:
    """The context in which a family's methods can be traced."""
    return jax.ensure_compile_time_eval() if tfp.family(law) in _COMPUTE_SHAPES else contextlib.nullcontext()


def members(law: Any) -> list[Any]:
    """Examples of the distributions that the components of a compound family follow; none for another."""
    find = _MEMBERS.get(tfp.family(law))
    return [] if find is None else list(find(law))


def traits_of(law: Any, inner: list[Traits]) -> Traits:
    """The traits of one of TensorFlow Probability's families, given those of its `members`."""
    name = tfp.family(law)
    if inner:
        found = common(inner)
        return Traits(found.atoms, found.density, found.whole, no_moments=unknown_moments(name))
    discrete = name in _WHOLE or tfp.is_marked_discrete(law)
    lacking = infinite_variance(name) if name in _NO_VARIANCE else None
    return Traits(
        atoms=discrete,
        density=not discrete,
        whole=name in _WHOLE,
        non_negative=name in _FROM_ZERO,
        unbounded=name in _ON_LINE,
        fixed_support=name in _FIXED_SUPPORT,
        smooth=name in _SMOOTH,
        sampled_only=name == "Bates",
        circular=name == "VonMises",
        no_moments=unknown_moments(name) if name in _UNKNOWN_MOMENTS else lacking,
    )
