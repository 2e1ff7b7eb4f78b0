"""Table 7, and the full maximum likelihood estimates that the paper could not compute."""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from experiments.tools import data_file
from jaxfilter.filters.mesh.method import Mesh
from jaxfilter.filters.particle.whisker import Whisker
from jaxfilter.inference.special.kurtosis import kurtosis_test
from jaxfilter.inference.special.shortcut import shortcut_estimate
from jaxfilter.models.stable import StableLocalLevel

PAPER = {
    "stocks": StableLocalLevel(1.88, -0.62, 2.55, 0.77),
    "inflation": StableLocalLevel(1.77, 0.57, 0.737, 0.749),
    "bitcoin": StableLocalLevel(1.71, 1.0, 13.0, 9.7),
}


def read(name):
    return pd.read_csv(data_file(name), index_col=0, parse_dates=True)


def load(series):
    if series == "inflation":
        prices = read("us_pce_price_monthly.csv")["pce_price"]
        return (1200 * np.log(prices).diff())["1959-02":"2018-02"].to_numpy()
    if series == "stocks":
        returns = read("us_market_excess_monthly.csv").loc["1950":"2016"] / 100
        return 100 * (np.log1p(returns["mkt_rf"] + returns["rf"]) - np.log1p(returns["rf"])).to_numpy()
    # The paper averages the week that begins on the last Monday of each month.
    prices = read("bitcoin_usd_daily.csv")["price_usd"]
    mondays = pd.date_range("2010-12-01", "2019-05-31", freq=pd.offsets.LastWeekOfMonth(weekday=0))
    return 100 * np.diff(np.log([prices[day : day + pd.Timedelta(days=6)].mean() for day in mondays]))


def short_cuts(names, particles):
    columns = {}
    for name in names:
        y = load(name)
        with warnings.catch_warnings(action="ignore"):
            test, model = kurtosis_test(y), shortcut_estimate(y, Mesh()).model
            method = Whisker(particles, resampling="interleaved", propagation="stratified")
            ess = jf.filter(model, y, method, key=jax.random.key(0), keep_beliefs=False).ess
        columns[name] = {"T": len(y), **test._asdict(), **model.params, "least ESS": float(ess.min())}
    print("\nTable 7: normality tests and short-cut estimates")
    print(pd.DataFrame(columns).astype(float).to_string(float_format="{:.4g}".format), flush=True)


def full_fits(names, with_whiskers):
    for name in names:
        y = load(name)
        with warnings.catch_warnings(action="ignore"):
            print(f"\n{name}: {jf.log_likelihood(PAPER[name], y, Mesh()):.2f} at the paper's estimates")
            print(jf.fit(PAPER[name], y, Mesh()).summary(), flush=True)
            if with_whiskers and name == "inflation":
                print(jf.fit(PAPER[name], y, Whisker(), key=jax.random.key(0)).summary(), flush=True)
