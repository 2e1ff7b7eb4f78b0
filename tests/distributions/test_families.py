"""Every family, plain and wrapped, against quadrature of its density and against its own draws."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxfilter import distributions as dist
from jaxfilter.distributions import families, marginals, operations, packing, support
from jaxfilter.distributions.gaussian import Gaussian
from tests.distributions import catalogue
from tests.distributions.catalogue import tfb
from tests.reference import assert_mean_close, keys

QUICK = {"GeneralizedPareto", "Bernoulli", "MultivariateNormalDiagPlusLowRank"}
SCALARS = catalogue.CONTINUOUS | catalogue.CIRCULAR | catalogue.DISCRETE
NUM_DRAWS = 4000
# The rule's step is 0.005, and its error at a kink is about the square of that.
ACCURACY = 1e-4


def cases(table):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in table]


@pytest.fixture(autouse=True)
def _allow_rank_promotion():
    """TensorFlow Probability's own formulas rely on it."""
    with jax.numpy_rank_promotion("allow"):
        yield


def test_the_catalogue_has_every_family():
    listed = {*SCALARS, *catalogue.VECTORS, *catalogue.NORMAL_VECTORS}
    assert listed | catalogue.UNUSABLE | catalogue.WITHOUT_DENSITY == set(dir(dist))


def rule(name):
    """Nodes that cover the support, the width of each, and values outside it."""
    if name in catalogue.DISCRETE:
        nodes = SCALARS[name][1]
        ends = [-31.5] if name == "Skellam" else [nodes[0] - 1] + [nodes[-1] + 1] * (len(nodes) < 10)
        return nodes, np.ones(len(nodes)), np.array([nodes[0] + 0.4, *ends])
    (low, high), step = SCALARS[name][1], 0.005
    t = np.arange(-16, 16, step) + step / 2
    outside = [] if name in catalogue.CIRCULAR else [x for x in (low - 0.3, high + 0.3) if np.isfinite(x)]
    if np.isfinite([low, high]).all():
        nodes, slopes = low + (high - low) * special.expit(t), (high - low) * stats.logistic.pdf(t)
    elif np.isfinite([low, high]).any():
        nodes, slopes = (low + np.exp(t), np.exp(t)) if np.isfinite(low) else (high - np.exp(-t), np.exp(-t))
    else:
        nodes, slopes = np.sinh(t), np.cosh(t)
    return nodes, step * slopes, np.array(outside)


def draws_of(law, key):
    with jax.ensure_compile_time_eval() if "Compound" in type(law).__name__ else families.evaluating(law):
        return law.sample(NUM_DRAWS, seed=key)


def read(build, values, probes):
    """All that the filters ask of a law. What it refuses is left out."""
    law, found = operations.canonical(build()), {}
    found["log_prob"] = jax.vmap(lambda x: operations.log_density(law, x))(values)
    found["spread"] = jnp.stack(operations.centre_and_spread(law))
    with contextlib.suppress(NotImplementedError):
        found["cdf"] = jax.vmap(lambda x: marginals.cdf(law, x))(probes)
    if not support.traits(law).no_moments:
        found["mean"], found["covariance"] = marginals.mean(law), marginals.covariance(law)
    return found


@pytest.mark.parametrize("name", cases(SCALARS))
def test_a_scalar_family_plain_and_wrapped(name):
    build, discrete, angle = SCALARS[name][0], name in catalogue.DISCRETE, name in catalogue.CIRCULAR
    nodes, widths, outside = rule(name)
    places = np.array([0, 1]) if discrete else np.array([3000, 3200, 3400])
    some = np.concatenate([nodes[places], outside])
    pair = np.column_stack([some, np.full(len(some), some[0])])
    halves = lambda: dist.Categorical(probs=[0.5, 0.5])  # noqa: E731
    moved = lambda: dist.Shifted(build(), 0.7, -0.3)  # noqa: E731
    chained = lambda: dist.TransformedDistribution(build(), tfb.Shift(0.7)(tfb.Scale(np.float64(-0.3))))  # noqa: E731
    wrapped = {
        "kept": (lambda: packing.unpack(packing.pack(build())), some),
        "shifted": (moved, 0.7 - 0.3 * some),
        "mixed": (lambda: dist.Mixture(halves(), [moved(), moved()]), 0.7 - 0.3 * some),
        "repeated": (lambda: dist.Sample(build(), 2), pair),
        "joined": (lambda: dist.Blockwise([moved(), moved()]), 0.7 - 0.3 * pair),
    }
    if jnp.issubdtype(getattr(build(), "dtype", float), jnp.floating):
        wrapped["chained"] = (chained, 0.7 - 0.3 * some)
        wrapped["curved"] = (
            lambda: dist.TransformedDistribution(build(), tfb.Softsign()),
            some / (1 + abs(some)),
        )

    @jax.jit
    def everything():
        plain = read(build, np.concatenate([nodes, outside]), some)
        plain["draws"] = draws_of(build(), keys(1)[0])
        for label, (make, _) in wrapped.items():
            law = operations.canonical(make())
            assert support.is_discrete(law) == discrete
            assert operations.is_reparameterised(law) == (
                operations.is_reparameterised(build()) and label != "mixed"
            )
        return plain, {label: read(make, values, values) for label, (make, values) in wrapped.items()}

    plain, others = jax.tree.map(np.asarray, everything())
    assert (plain["log_prob"][len(nodes) :] == -np.inf).all()
    assert np.isfinite(plain["spread"]).all()
    # Some formulas overflow a million deviations out.
    masses = np.nan_to_num(np.exp(plain["log_prob"][: len(nodes)]) * widths * (np.abs(nodes) < 1e7))
    masses[~np.isfinite(masses)] = 0
    # The horseshoe's density is itself an approximation, with a pole.
    assert masses.sum() == pytest.approx(1, abs=1e-2 if name == "Horseshoe" else ACCURACY)
    levels, draws = np.cumsum(masses) - (0 if discrete else masses / 2), plain["draws"].astype(float)
    if angle:
        draws = nodes[0] + (draws - nodes[0]) % (2 * np.pi)
    assert_mean_close(draws[:, None] <= nodes[places], levels[places], ACCURACY)
    if "cdf" in plain and not angle:
        expected = [*levels[places], *(masses[nodes <= x].sum() for x in outside)]
        np.testing.assert_allclose(plain["cdf"], expected, atol=ACCURACY)
    assert ("mean" in plain) == (
        name not in catalogue.NO_VARIANCE | {"BetaQuotient", "QuantizedDistribution"}
    )
    mean = masses @ nodes
    variance = masses @ (nodes - mean) ** 2
    logs = np.concatenate([plain["log_prob"][places], plain["log_prob"][len(nodes) :]])
    for label, found in others.items():
        copies, scale = 1 + (label in ("repeated", "joined")), 1.0 if label in ("kept", "repeated") else -0.3
        stretch = 0 if discrete else -2 * np.log1p(abs(some)) if label == "curved" else np.log(abs(scale))
        expected = logs - stretch + (copies - 1) * (logs[0] - stretch)
        np.testing.assert_allclose(found["log_prob"], expected, atol=1e-8, err_msg=label)
        assert np.isfinite(found["spread"]).all(), label
        if "cdf" in found and not angle:
            rising = scale > 0 or label == "curved"
            expected = plain["cdf"] if rising else 1 - plain["cdf"] + discrete * np.exp(logs)
            np.testing.assert_allclose(
                found["cdf"].reshape(len(some), -1)[:, 0], expected, atol=1e-8, err_msg=label
            )
        if label == "curved":
            images = np.mod(nodes, 2 * np.pi) if angle else nodes
            images = images / (1 + abs(images))
            moments = masses @ images, masses @ (images - masses @ images) ** 2
        else:
            assert ("mean" in found) == ("mean" in plain), label
            moments = (mean if scale == 1 else 0.7 + scale * mean), scale**2 * variance
        if "mean" in found and not (angle and label == "curved"):
            np.testing.assert_allclose(found["mean"], moments[0], atol=10 * ACCURACY, err_msg=label)
            np.testing.assert_allclose(
                found["covariance"], moments[1] * np.eye(copies), rtol=30 * ACCURACY, err_msg=label
            )


@pytest.mark.parametrize("name", cases(catalogue.VECTORS))
def test_a_vector_family(name):
    build, discrete, outside = catalogue.VECTORS[name]
    assert support.is_discrete(operations.canonical(build())) == discrete

    @jax.jit
    def everything():
        draws = build().sample(NUM_DRAWS, seed=keys(1)[0])
        values = jnp.vstack([draws[:5], *([] if outside is None else [jnp.array(outside, float)])]).astype(
            float
        )
        written = build().log_prob(draws[:5]).reshape(5, -1).sum(axis=1)
        own = operations.canonical(build()).sample(NUM_DRAWS, seed=keys(2)[1])
        return draws, own, written, read(lambda: packing.unpack(packing.pack(build())), values, values)

    draws, own, written, found = jax.tree.map(np.asarray, everything())

    np.testing.assert_allclose(found["log_prob"][:5], written, atol=1e-6)  # FlatDirichlet works in float32.
    assert (found["log_prob"][5:] == -np.inf).all()
    assert np.isfinite(found["spread"]).all()
    assert_mean_close(own.astype(float) - draws, 0)
    for values in (draws, own) if "mean" in found else ():
        errors = values - found["mean"]
        assert_mean_close(errors, 0)
        assert_mean_close(errors[:, :, None] * errors[:, None, :], found["covariance"])


@pytest.mark.parametrize("name", cases(catalogue.NORMAL_VECTORS))
def test_a_normal_vector_is_recognised_and_keeps_its_density(name):
    build = catalogue.NORMAL_VECTORS[name]
    values = np.random.default_rng(0).normal(size=(6, 2))

    @jax.jit
    def everything():
        law = operations.canonical(packing.unpack(packing.pack(build())))
        assert isinstance(law, Gaussian)
        return law.loc, law.covariance(), build().log_prob(values)

    mean, covariance, written = everything()
    np.testing.assert_allclose(stats.multivariate_normal(mean, covariance).logpdf(values), written, rtol=1e-4)
