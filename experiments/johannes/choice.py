"""Figure 6: sequential Bayes factors between error laws, on Laplace data (sections 4.3 and 4.4)."""

import dataclasses

import pandas as pd

import jaxfilter as jf
from experiments.johannes import figures, simulations
from experiments.tables import mean_of, median_of
from jaxfilter import distributions as dist
from jaxfilter.learning.learners import ParticleLearning, RelativeNormal

LENGTH, TIMES = 300, [10, 50, 100, 200, 300]
MODEL = jf.models.ScalarLinear(0.0, 0.9, 0.2, 0.3, noise=jf.errors.Laplace())
# The paper gives no priors for this example.
PRIORS = {
    "intercept": RelativeNormal(0.0, 0.5, to="state_scale"),
    "phi": RelativeNormal(0.9, 0.5, to="state_scale"),
    "state_scale": dist.SqrtInverseGamma(3, 0.08),
    "noise_scale": dist.SqrtInverseGamma(2, 0.2),
}
LAWS = {
    "Laplace": jf.errors.Laplace(),
    "p = 1.2": jf.errors.ExponentialPower(1.2),
    "p = 1.5": jf.errors.ExponentialPower(1.5),
    "normal": jf.errors.Normal(),
}


def bayes_factors(out, particles, count, file=None):
    def learn(trial, law):
        model = dataclasses.replace(trial.truth, noise=law)
        return simulations.learn(trial, ParticleLearning(particles), PRIORS, model)

    def statistic(trial):
        choice = jf.compare_models({name: learn(trial, law) for name, law in LAWS.items()})
        return {name: choice.log_bayes_factor(name, "Laplace") for name in choice.names[1:]}

    values = simulations.replications(out, ("bayes", particles), MODEL, LENGTH, statistic, count)
    paths = {name: values[[f"{name}[{t}]" for t in range(LENGTH)]].to_numpy() for name in list(LAWS)[1:]}
    rows = [
        {"noise": name, "time": t, "quantity": quantity} | cell
        for name, path in paths.items()
        for t in TIMES
        for quantity, cell in (
            ("median", median_of(path[:, t - 1])),
            ("share below 0", mean_of(path[:, t - 1] < 0)),
        )
    ]
    out.table("bayes", f"Figure 6: log Bayes factors against Laplace, from {particles} particles", rows)
    out.figure("figure6", figures.bayes_factors, paths)
    if file:
        index = pd.MultiIndex.from_product([values.index, range(1, LENGTH + 1)], names=["series", "time"])
        pd.DataFrame({name: path.ravel() for name, path in paths.items()}, index).to_csv(file)
