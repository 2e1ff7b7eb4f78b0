"""A parameter that enters through a jump gets the right score, or a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.filters import Bootstrap, Continuous, ErrorGrid, ExtendedKalman, Grid


class Harvest(jf.Model):
    c: float = jf.param()
    sigma: float = jf.param(jf.positive, default=0.2)

    def initial(self):
        return dist.Normal(0.0, 0.5)

    def transition(self, x, u):
        return dist.Normal(0.9 * x + 0.2 - jnp.where(x > self.c, 1.5, 0.0), self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, 0.3)


class Regimes(Harvest):
    def observation(self, x, u):
        return dist.Normal(x + 0.2 * jnp.sign(x - self.c), 0.3)


class Boxed(Harvest):
    def transition(self, x, u):
        return dist.Normal(jnp.sin(x), 0.5)

    def observation(self, x, u):
        return dist.Uniform(x - self.c, x + self.c)


class Break(Harvest):
    def transition(self, x, u):
        return dist.Normal(0.9 * x + jnp.where(u > self.c, 1.0, 0.0), self.sigma)


def harvested(length=40):
    rng, x = np.random.default_rng(1), [0.0]
    for _ in range(length - 1):
        x.append(0.9 * x[-1] + 0.2 - 1.5 * (x[-1] > 1) + 0.2 * rng.normal())
    return x + 0.3 * rng.normal(size=length)


Y = harvested()


def gauss(*ends):
    """Gauss-Legendre nodes and weights on each piece between the `ends`."""
    nodes, weights = special.roots_legendre(120)
    halves, middles = np.diff(ends)[:, None] / 2, (np.array(ends[1:]) + ends[:-1])[:, None] / 2
    return (middles + halves * nodes).ravel(), (halves * weights).ravel()


def exact(model_type, c):
    """The log-likelihood by quadrature between the jumps."""
    total, before, masses = 0.0, None, None
    for y in Y:
        x, widths = gauss(y - c, y + c) if model_type is Boxed else gauss(-4.0, c, 4.0)
        if before is None:
            prior = stats.norm.pdf(x, 0, 0.5)
        elif model_type is Boxed:
            prior = stats.norm.pdf(x[:, None], np.sin(before), 0.5) @ masses
        else:
            prior = stats.norm.pdf(x[:, None], 0.9 * before + 0.2 - 1.5 * (before > c), 0.2) @ masses
        shift = 0.2 * np.sign(x - c) * (model_type is Regimes)
        masses = widths * prior * (0.5 / c if model_type is Boxed else stats.norm.pdf(y, x + shift, 0.3))
        total, before, masses = total + np.log(masses.sum()), x, masses / masses.sum()
    return total


@pytest.mark.parametrize(
    ("model_type", "count"),
    [
        (Harvest, 128),
        *(pytest.param(m, n, marks=pytest.mark.slow) for m in (Regimes, Boxed) for n in (128, 512)),
    ],
)
def test_a_grid_follows_the_jump(model_type, count):
    run = jax.jit(jax.value_and_grad(lambda c: jf.log_likelihood(model_type(c), Y, Grid(count))))
    # The log density changes by this between nodes, three deviations out. Errors are powers of it.
    change = 3 * 16 / count
    for c in (0.7, 0.83, 1.2):
        value, score = run(c)
        slope = (exact(model_type, c + 1e-5) - exact(model_type, c - 1e-5)) / 2e-5
        assert value == pytest.approx(exact(model_type, c), abs=change**3 / 6)
        assert score == pytest.approx(slope, rel=change**2 / 2)


@pytest.mark.slow
def test_a_fit_finds_the_threshold_and_a_smoother_agrees():
    fit = jf.fit(Harvest(0.7), Y, fixed=["sigma"])
    c, error = fit.params["c"], fit.std_errors["c"]
    assert fit.converged and abs(exact(Harvest, c + 1e-4) - exact(Harvest, c - 1e-4)) / 2e-4 < 0.1 / error
    coarse, fine = (jf.smooth(Regimes(c), Y, Grid(n)).mean for n in (256, 1024))
    np.testing.assert_allclose(coarse, fine, atol=2e-3)


def traced_gradient(model, method, name="c", **options):
    def height(value):
        return jf.log_likelihood(
            model.replace(**{name: value}), Y[:3], method, key=jax.random.key(0), **options
        )

    return jax.eval_shape(jax.grad(jax.jit(height)), 0.7)


@pytest.mark.parametrize(
    "method",
    [
        ExtendedKalman(),
        *(pytest.param(m, marks=pytest.mark.slow) for m in (ErrorGrid(), Bootstrap(), Continuous())),
    ],
    ids=repr,
)
def test_other_filters_warn_when_differentiated(method):
    with pytest.warns(jf.FilterWarning, match="in c may be wrong or zero"):
        traced_gradient(Harvest(0.7), method)
    jax.eval_shape(lambda model: jf.log_likelihood(model, Y[:3], method, key=jax.random.key(0)), Harvest(0.7))
    if isinstance(method, Continuous | ErrorGrid):
        with pytest.warns(jf.FilterWarning, match="in sigma may be wrong"):
            traced_gradient(Harvest(0.7), method, "sigma")
    else:
        traced_gradient(Harvest(0.7), method, "sigma")


@pytest.mark.slow
def test_a_fit_of_a_break_date_is_not_converged():
    times = np.arange(float(len(Y)))
    with pytest.warns(jf.FitWarning) as caught:
        fit = jf.fit(Break(20.5), Y, inputs=times)
    assert not fit.converged and "Kalman in c may be wrong or zero" in str(caught[0].message)
    assert jf.fit(Break(50.0), Y, inputs=times, fixed=["c"]).converged


def test_a_field_that_is_no_parameter_is_watched_too():
    class Plain(Harvest):
        level: float = 0.5

        def observation(self, x, u):
            return dist.Normal(x + (x > self.level), 0.3)

    with pytest.warns(jf.FilterWarning, match="in c, level may be wrong"):
        jax.eval_shape(jax.grad(lambda model: jf.log_likelihood(model, Y[:3], ExtendedKalman())), Plain(0.7))
