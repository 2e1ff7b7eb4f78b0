"""The parts of the importance sampler, on densities that are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.lag_constraints import stationary
from jaxfilter.inference.bayes.interpolation import Interpolator
from jaxfilter.inference.bayes.prior_mass import log_prior_mass
from jaxfilter.inference.bayes.proposals import Proposal
from jaxfilter.inference.bayes.target import Values
from jaxfilter.inference.bayes.weights import effective_size, is_heavy, resampled, tail_index
from jaxfilter.inference.priors import as_priors
from jaxfilter.inference.space import Space
from tests.reference import NoisyAR, keys


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_the_tail_index_of_pareto_weights(shape):
    logs = np.log(stats.genpareto.rvs(shape, size=40_000, random_state=np.random.default_rng(0)))
    # The estimate from 600 excesses has a deviation of (1 + shape) / sqrt(600).
    assert tail_index(logs) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(600))
    assert is_heavy(logs) == (shape > 0.7)


def test_resampling_gives_each_draw_its_due_and_none_to_a_draw_of_no_weight():
    weights = np.array([0.0, 0.31, 0.0, 0.44, 0.25, 0.0])
    with np.errstate(divide="ignore"):
        counts = np.bincount(resampled(np.log(weights), 10, np.random.default_rng(0)), minlength=6)
    assert np.all(np.abs(counts - 10 * weights) < 1)


def test_a_proposal_integrates_to_one_and_adapts_to_a_skewed_target():
    random, proposal = np.random.default_rng(0), Proposal.of(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
    sizes = []
    for _ in range(6):
        x = proposal.sample(random, 4000)
        logs = (
            stats.gumbel_r.logpdf(x[:, 0])
            + stats.norm.logpdf(x[:, 1], x[:, 0], 0.3)
            - proposal.log_density(x)
        )
        sizes.append(effective_size(logs))
        proposal = proposal.refitted(x, logs)
    assert sizes[-1] > 0.8 * 4000 > 2 * sizes[0]
    assert np.exp(logs).mean() == pytest.approx(1, abs=4 * np.exp(logs).std() / np.sqrt(4000))


class Rippled:
    """A log-likelihood with ripples that no polynomial follows."""

    problem = SimpleNamespace(method=jf.filters.Grid())

    def __init__(self, ripple):
        self.ripple, self.runs = ripple, 0

    def exact(self, x):
        return -(x[:, 0] ** 2) / 2 + np.sin(x[:, 1]) + self.ripple * np.sin(200 * x[:, 0])

    def __call__(self, x, *_):
        self.runs += len(x)
        return Values(self.exact(x), self.log_prior(x), jf.Status(*np.zeros((4, len(x)), np.int32)))

    def log_prior(self, x):
        return -(x[:, 1] ** 2) / 2


@pytest.mark.parametrize(("ripple", "most"), [(0.0, 0.15), (0.08, 0.75), (1.0, 1.0)])
def test_interpolated_weights_are_unbiased_even_where_the_polynomial_is_wrong(ripple, most):
    target, random = Rippled(ripple), np.random.default_rng(0)
    evaluate = Interpolator(target, random)
    for count in (1000, 40_000):
        x = random.standard_normal((count, 2))
        _, estimates = evaluate(x, np.zeros(count), lambda _: None)
    assert target.runs <= most * 41_000
    crests = np.sin(200 * x[:, 0]) > 0.5
    errors = np.expm1(estimates - target.exact(x) - target.log_prior(x))[crests]
    assert abs(errors.mean()) <= 4 * errors.std() / np.sqrt(len(errors)) + 1e-12


class Lags(NoisyAR):
    lags: np.ndarray = jf.param(stationary, default=(0.1, 0.1))
    shares: np.ndarray = jf.param(jf.simplex, default=(0.5, 0.5))


@pytest.mark.parametrize(
    ("priors", "expected"),
    [
        ({"phi": dist.Normal(9.0, 1.0)}, stats.norm.sf(8) - stats.norm.sf(10)),
        ({"sigma": dist.Cauchy(1.0, 1.0), "phi": dist.Beta(2.0, 2.0)}, 0.75),
        ({"phi": dist.Shifted(dist.Beta(2.0, 2.0), -1.0, 4.0)}, 0.5),
        # The stationary triangle has an area of 4.
        ({"lags": dist.Uniform(-2.0, 2.0)}, 4 / 16),
        ({"shares": dist.Dirichlet(np.ones(2))}, 1.0),
        ({"shares": dist.Uniform(0.0, 1.0)}, None),
        ({"phi": dist.Diffuse()}, None),
    ],
)
def test_the_mass_of_priors_within_their_constraints(priors, expected):
    space = Space.of(model := Lags(), [name for name in Lags().params if name not in priors])
    found = log_prior_mass(as_priors(model, space, priors, proper=False), model, keys(1)[0])
    if expected is None:
        assert found is None
    else:
        assert found[0] == pytest.approx(np.log(expected), abs=4 * found[1] + 1e-8)
