"""Markov-switching fits beside statsmodels: the same likelihood, as high a maximum, and the time taken."""

import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from benchmarks.harness import report
from experiments.tools import data_file


def _cases():
    """Each case's data and inputs, our model and its settings, and theirs."""
    from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as output
    from statsmodels.tsa.regime_switching.tests import test_markov_regression as rates

    returns = (
        pd.read_csv(data_file("sp500_realized_variance_daily.csv"))["index_return_pct"].dropna().to_numpy()
    )
    rate, others = np.array(rates.fedfunds), np.column_stack([rates.ogap, rates.inf])
    rule = np.column_stack([rate[3:-1], others[4:]])
    regression, variance = "MarkovRegression", {"switching_variance": True}
    return {
        "Hamilton's output, order 4": (
            np.array(output.rgnp),
            None,
            "MarkovAutoregression",
            {"order": 4},
            {"order": 4, "switching_ar": False},
        ),
        "Federal funds rate on three inputs, 3 regimes": (rate[4:], rule, regression, {"num_regimes": 3}, {}),
        "Federal funds rate, mean alone": (rate, None, regression, {}, {}),
        "4,094 daily returns, mean and variance": (returns, None, regression, variance, variance),
    }


def _fastest(function, repeats):
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def _in_their_order(model):
    values = [np.asarray(model.transition_matrix)[:, :-1].T]
    if isinstance(model, jf.models.MarkovAutoregression):
        values += [model.mean, model.scale**2, model.ar]
    else:
        values += [
            model.intercept,
            [] if model.coefficients is None else model.coefficients.T,
            model.scale**2,
        ]
    return np.concatenate([np.ravel(value) for value in values])


def compare(label, y, inputs, name, ours, theirs):
    import statsmodels.api as sm

    def fit(**options):
        return jf.fit(
            getattr(jf.models, name).from_data(y, inputs=inputs, **ours), y, inputs=inputs, **options
        )

    def their_fit(**options):
        found = getattr(sm.tsa, name)(y, ours.get("num_regimes", 2), exog=inputs, **theirs).fit(**options)
        return found, found.bse

    first = _fastest(fit, 1)[1]
    (found, seconds), ((peer, _), theirs_once) = _fastest(fit, 5), _fastest(their_fit, 2)
    (searched, _), theirs_searching = _fastest(lambda: their_fit(search_reps=10, rng=0), 1)
    gap = abs(peer.model.loglike(_in_their_order(found.model)) - found.log_likelihood)
    print(f"{label}: {seconds:.3f} s warm and {first:.1f} s at first, {found.num_evaluations} evaluations")
    report("  Log-likelihood", f"{gap:.0e} from theirs at the same values", "1e-6")
    report("  Maximum", f"{found.log_likelihood:.4f}", f"{peer.llf:.4f}, or {searched.llf:.4f} with a search")
    report("  Speed of the default, beside their default", f"{theirs_once / seconds:.1f} times", "5")
    ratios = theirs_once / _fastest(lambda: fit(starts=[]), 5)[1], theirs_searching / seconds
    print("  With one start each, {:.1f} times; with a search each, {:.1f} times".format(*ratios))


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for label, case in _cases().items():
        compare(label, *case)


if __name__ == "__main__":
    main()
