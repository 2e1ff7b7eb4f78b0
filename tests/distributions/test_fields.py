"""A distribution kept in a model's field works as if the methods had built it."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.distributions import tfp
from tests.distributions.catalogue import choice, tfb
from tests.reference import keys

KEY, slow = keys(1)[0], pytest.mark.slow
Y = np.random.default_rng(0).normal(size=14).cumsum() / 3


class Kept(jf.Model):
    noise: object
    phi: float = jf.param(jf.interval(-1, 1), default=0.8)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, 0.5)

    def observation(self, x, u):
        return dist.Shifted(self.noise, x)


class Built(Kept):
    def observation(self, x, u):
        return dist.Normal(x + 0.1, 0.7)


def kept():
    return Kept(tfp.library().distributions.Normal(0.1, 0.7))


def online(model):
    state = pickle.loads(pickle.dumps(jf.online(model, Y[:5])))
    return state.update(Y[5]).log_likelihood


VERBS = {
    "likelihood_grid": lambda m: jf.likelihood_grid(m, Y, grid={"phi": [0.1, 0.5]}).values,
    "gradient": lambda m: jax.jit(jax.grad(lambda m: jf.log_likelihood(m, Y)))(m).phi,
    "fit": lambda m: jf.fit(m, Y).model.phi,
    "study": lambda m: jf.study(m, 10, key=KEY, num_replications=2, fit=False).select_dtypes(float),
    "fit_panel": lambda m: jf.fit_panel(m, [Y, -Y]).log_likelihood,
    "backtest": lambda m: jf.backtest(m, Y, start=12).to_frame().select_dtypes(float),
    "profile": lambda m: jf.profile(m, Y, parameter="phi", grid=[0.1, 0.5]).log_likelihoods,
    "sample_posterior": lambda m: jf.sample_posterior(
        m, Y, priors={"phi": dist.Uniform(-1, 1)}, key=KEY, num_samples=20, num_warmup=20
    ).samples["phi"],
    "online": online,
}


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("verb", ["likelihood_grid", *(pytest.param(v, marks=slow) for v in list(VERBS)[1:])])
def test_every_verb(verb):
    np.testing.assert_allclose(VERBS[verb](kept()), VERBS[verb](Built(None)), rtol=1e-6)


class Part(eqx.Module):
    law: object
    weight: float = jf.param(default=1.0)


def test_a_field_reads_as_it_was_given_and_its_neighbours_stay_parameters():
    model = Kept({"part": Part(dist.Gamma(2.0, 3.0))}).replace(**{"noise.part.weight": 2.0})
    assert model.params == {"noise.part.weight": 2.0, "phi": 0.8}
    assert isinstance(model.noise["part"].law, dist.Gamma)
    assert model.noise["part"].law.rate == 3.0
    assert repr(kept()) == "Kept(noise=Normal(loc=0.1, scale=0.7), phi=0.8)"


@pytest.mark.parametrize(
    "build",
    [
        lambda: dist.Mixture(choice(), [dist.SkewedT(5.0, 1.3), dist.Shifted(dist.Laplace(0.0, 1.0), 0.2)]),
        lambda: dist.Shifted(dist.TransformedDistribution(dist.Normal(0.0, 1.0), tfb.Sinh()), 0.2),
        lambda: dist.ZeroInflatedNegativeBinomial(inflated_loc_probs=0.2, total_count=3.0, probs=0.4),
    ],
)
def test_saving_and_pickling(build, tmp_path):
    model = Kept(build())
    jf.save(model, tmp_path / "model.json")
    for copy in (jf.load(tmp_path / "model.json", classes=[Kept]), pickle.loads(pickle.dumps(model))):
        assert jax.tree.structure(copy) == jax.tree.structure(model)
        for found, expected in zip(jax.tree.leaves(copy), jax.tree.leaves(model), strict=True):
            np.testing.assert_array_equal(found, expected)
