"""Table 4: the growth model's estimates, with beta concentrated out as in section 5.2."""

import equinox as eqx
import jax
import numpy as np
from scipy import optimize

import jaxfilter as jf
from experiments.dejong.growth import MODEL, series
from experiments.dejong.replicate import log_likelihood
from experiments.tables import deviation_of, mean_of, single
from jaxfilter.core.constraints import interval, positive
from jaxfilter.core.parameters import as_leaf, substitute
from jaxfilter.filters.eis import EIS
from jaxfilter.models.growth import StochasticGrowth

_FREE = [name for name in MODEL.params if name != "beta"]


class Concentrated(jf.DegenerateModel):
    """`StochasticGrowth` with `saving`, which is alpha times beta, as a constant in place of beta."""

    alpha: float = jf.param(interval(0, 1))
    saving: float = eqx.field(converter=as_leaf)
    rho: float = jf.param(interval(-1, 1))
    sigma: float = jf.param(positive)
    output_scale: float = jf.param(positive)
    investment_scale: float = jf.param(positive)

    @classmethod
    def from_data(cls, y, *, inputs=None):
        """Mean investment over mean output. The parameters start at the truth."""
        output, investment = np.mean(np.asarray(y), axis=0)
        return cls(saving=investment / output, **{name: MODEL.params[name] for name in _FREE})

    def growth(self):
        values = {name: getattr(self, name) for name in _FREE}
        return substitute(MODEL, values | {"beta": self.saving / self.alpha})

    def initial(self):
        return self.growth().initial()

    def random_part(self, x, u):
        return self.growth().random_part(x, u)

    def identity(self, p, x, u):
        return self.growth().identity(p, x, u)

    def invert_identity(self, state, guess, u):
        return self.growth().invert_identity(state, guess, u)

    def observation(self, x, u):
        return self.growth().observation(x, u)


class OnOnePath(StochasticGrowth):
    """Measures the states that it is given as inputs, so that its samples differ in their errors alone."""

    def observation(self, x, u):
        return super().observation(u, None)


def _beta(trial):
    return {"beta": trial.model.saving / trial.model.alpha}


def _by_simplex(trial):
    """The simplex method on the logs of the parameters, as in the paper, because this likelihood jumps."""

    def model_at(logs):
        return substitute(trial.model, dict(zip(_FREE, np.exp(logs), strict=True)))

    def loss(logs):
        return -float(log_likelihood(model_at(logs), trial.observations, trial.method, trial.key))

    start = np.log([MODEL.params[name] for name in _FREE])
    simplex = np.vstack([start, start + np.diag([0.02, 0.1, 0.1, 0.1, 0.1])])
    options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 0.5, "maxfev": 300}
    return model_at(optimize.minimize(loss, start, method="Nelder-Mead", options=options).x).growth().params


def _rows(out, options, length, estimator, statistic, one_path):
    """Statistical moments are over samples, and numerical ones over keys with one sample."""
    states = np.asarray(jf.simulate(MODEL, length, key=jax.random.key(0)).states)

    def run(kind, truth, count, **data):
        checkpoint = out.checkpoint("table4", estimator.method, length, kind)
        found = jf.study(
            truth, method=estimator, key=jax.random.key(1000), inputs=states, num_replications=count or 30,
            statistic=statistic, raw=True, checkpoint=checkpoint, **data,
        )  # fmt: skip
        return found[~found["failed"]].set_index("quantity")

    samples = run("samples", MODEL, options.samples, length=length)
    keys = run("keys", MODEL, options.replications, y=series(length))
    shared = run("one path", OnOnePath(), options.samples, length=length) if one_path else None
    for name, truth in MODEL.params.items():
        estimates, errors = (samples.loc[[name], column] for column in ("estimate", "std_error"))
        squares = mean_of((estimates - truth) ** 2)
        root = squares["ours"] ** 0.5
        cells = {"mean": mean_of(estimates), "deviation": deviation_of(estimates)}
        cells["RMSE"] = single(root, squares["error"] / (2 * root), len(estimates))
        if np.isfinite(errors).any():
            cells["standard error"] = mean_of(errors[np.isfinite(errors)])
        if one_path:
            cells["deviation on one path"] = deviation_of(shared.loc[[name], "estimate"])
        cells["mean over keys"] = mean_of(keys.loc[[name], "estimate"])
        cells["deviation over keys"] = deviation_of(keys.loc[[name], "estimate"])
        yield from ({"T": length, "parameter": name, "quantity": q} | cell for q, cell in cells.items())


def _table(out, options, name, estimator, statistic, one_path):
    lengths = options.lengths or [40, 100, 500]
    rows = [row for length in lengths for row in _rows(out, options, length, estimator, statistic, one_path)]
    out.table(name, f"Table 4: estimates with {estimator.method}", rows)


def by_eis(out, options):
    """The lower half, and the same on samples that share their states."""
    method = EIS(200, predictive="constant-weight", num_nodes=24, num_iterations=3)
    _table(out, options, "table4", jf.Estimator(method, model=Concentrated), _beta, True)


def by_particles(out, options):
    """The upper half."""
    estimator = jf.Estimator(jf.filters.Bootstrap(options.particles or 20_000), model=Concentrated, fit=False)
    _table(out, options, "table4-particles", estimator, _by_simplex, False)
