"""Figures 2 to 4: quantile models of the three-month Treasury bill rate (section 4.2)."""

import jax
import numpy as np

import jaxfilter as jf
from experiments.johannes import figures
from experiments.tables import single
from experiments.tools import dated
from jaxfilter import distributions as dist
from jaxfilter.learning.learners import ParticleLearning, RelativeNormal
from jaxfilter.models import LatentMeanRate, QuantileAutoregression

PRIORS = {
    "intercept": RelativeNormal(0.096, 1.0, to="noise_scale"),
    "slope": RelativeNormal(0.98, 1.0, to="noise_scale"),
}
# The paper gives no priors for the latent mean, nor the law of its shocks.
LATENT_PRIORS = {
    "intercept": dist.Normal(0.0, 0.1),
    "phi": dist.Normal(0.5, 0.3),
    "state_scale": dist.SqrtInverseGamma(2, 0.02),
    "noise_scale": dist.SqrtInverseGamma(2, 0.02),
}
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def rate():
    return dated("us_tbill_monthly.csv")["tbill_3m"]


def learnt(model, y, lags, method, priors):
    """For the state and each parameter, the 5% point, the mean and the 95% point over time."""
    fixed = [name for name in model.params if name not in priors]
    result = jf.learn(model, y, method, key=jax.random.key(0), inputs=lags, priors=priors, fixed=fixed)
    found = {"least ESS": result.ess.min()}
    for name, path in (result.params | {"state": result.state}).items():
        found[name] = np.insert(np.asarray(path.quantile(np.array([0.05, 0.95]))), 1, path.mean, axis=1)
        found[f"{name} deviation"] = path.variance[-1] ** 0.5
    return found


def last(found, names):
    for name in names:
        deviation = float(found[f"{name} deviation"])
        yield {"quantity": name, **single(found[name][-1, 1]), "posterior_deviation": deviation}
    yield {"quantity": "least ESS", **single(found["least ESS"])}


def autoregressions(out, particles):
    y, lags = QuantileAutoregression.lagged(rate())
    models = {f"tau = {tau}": QuantileAutoregression(0.0, 1.0, 0.5, tau=tau) for tau in QUANTILES}
    models["normal"] = QuantileAutoregression(0.0, 1.0, 0.5, noise=jf.errors.Normal())
    method = ParticleLearning(particles)
    found = {name: out.kept(learnt, model, y, lags, method, PRIORS) for name, model in models.items()}
    rows = [{"errors": name} | row for name, one in found.items() for row in last(one, PRIORS)]
    for tau in QUANTILES:
        slope = QuantileAutoregression.from_data(y, inputs=lags, tau=tau).slope
        rows.append({"errors": f"tau = {tau}", "quantity": "slope by quantile regression", **single(slope)})
    out.table("autoregressions", f"Figure 2: the last posterior means, from {particles} particles", rows)
    by_tau = {tau: found[f"tau = {tau}"] for tau in QUANTILES}
    out.figure("figure2", figures.autoregressions, y.index, by_tau, found["normal"])


def latent_means(out, particles):
    y, lags = LatentMeanRate.lagged(rate()["1954":"2002"])
    found, method = {}, ParticleLearning(particles, adapt=True)
    for tau in (0.2, 0.5, 0.8):
        model = LatentMeanRate(0.0, 0.5, 0.1, 0.1, tau=tau, shock=jf.errors.Laplace())
        found[tau] = out.kept(learnt, model, y, lags, method, LATENT_PRIORS)
    rows = [{"tau": tau} | row for tau, one in found.items() for row in last(one, LATENT_PRIORS)]
    out.table("latent-means", f"Figure 4: the last posterior means, from {particles} particles", rows)
    out.figure("figure3", figures.states, y - lags, found)
    out.figure("figure4", figures.latent_parameters, y.index, list(LATENT_PRIORS), found)
