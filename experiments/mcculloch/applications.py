"""Table 7, Figures 11 to 15, and the full maximum likelihood estimates that the paper could not compute."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import jaxfilter as jf
from experiments.mcculloch import figures
from experiments.mcculloch.illustrations import filtered
from experiments.mcculloch.simulations import FILTERS
from experiments.replications import replicated
from experiments.tables import estimates_of, mean_of, single
from experiments.tools import dated
from jaxfilter.filters.particle.whisker import Whisker
from jaxfilter.inference.special.kurtosis import kurtosis_test
from jaxfilter.inference.special.shortcut import shortcut_estimate
from jaxfilter.models.stable import StableLocalLevel

PAPER = {
    "stocks": StableLocalLevel(1.88, -0.62, 2.55, 0.77),
    "inflation": StableLocalLevel(1.77, 0.57, 0.737, 0.749),
    "bitcoin": StableLocalLevel(1.71, 1.0, 13.0, 9.7),
}
# The figure of each series' filter, and the months that it shows.
SHOWN = {"stocks": (13, slice(649, 750)), "inflation": (14, slice(539, 640)), "bitcoin": (15, slice(None))}
_LONGEST = 804  # The series are filled to one length, to share a compiled filter.
# Values of beta for the exact filter. They crowd at the ends, where the likelihood is steep.
_COARSE, _FINE = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 11)), np.linspace(-1, 1, 201)


def monthly(series):
    if series == "inflation":
        prices = dated("us_pce_price_monthly.csv")["pce_price"]
        return (1200 * np.log(prices).diff())["1959-02":"2018-02"]
    if series == "stocks":
        returns = dated("us_market_excess_monthly.csv").loc["1950":"2016"] / 100
        return 100 * (np.log1p(returns["mkt_rf"] + returns["rf"]) - np.log1p(returns["rf"]))
    # The paper averages the week that begins on the last Monday of each month.
    prices = dated("bitcoin_usd_daily.csv")["price_usd"]
    mondays = pd.date_range("2010-12-01", "2019-05-31", freq=pd.offsets.LastWeekOfMonth(weekday=0))
    weeks = [prices[day : day + pd.Timedelta(days=6)].mean() for day in mondays]
    return pd.Series(100 * np.diff(np.log(weeks)), mondays[1:])


def load(series):
    return monthly(series).to_numpy()


def _filled(y):
    return np.pad(y, (0, _LONGEST - len(y)), constant_values=np.nan)


def _between(curve, betas):
    """Interpolate log-likelihoods at `_COARSE`. A spline in beta itself would swing near the steep ends."""
    return CubicSpline(np.arcsin(_COARSE), curve)(np.arcsin(betas))


def along_beta(out, name, method, betas):
    """The short-cut's other estimates, and the log-likelihood at each of `betas`."""
    y, checkpoint = load(name), out.checkpoint("beta", name, method, len(betas))
    model = shortcut_estimate(y, skewed=False).model
    return model, replicated(model, _filled(y), method, 1, grid={"beta": betas}, checkpoint=checkpoint)[0]


def whiskers(model, y, particles, keys):
    method = FILTERS["whisker-25"](particles)
    runs = [filtered(model, _filled(y), method, jax.random.key(k)) for k in range(keys)]
    return {"quantiles": runs[0][0][: len(y)], "least": [ess[: len(y)].min() for _, ess in runs]}


def short_cuts(out, names, exact, particles, keys):
    """Beta maximises the exact likelihood, where the paper searches the whisker filter's."""
    rows = []
    for name in names:
        y, (number, months) = monthly(name), SHOWN[name]
        model, curve = along_beta(out, name, exact, _COARSE)
        model = model.replace(beta=_FINE[_between(curve, _FINE).argmax()])
        found = out.kept(whiskers, model, y.to_numpy(), particles, keys)
        values = {"observations": len(y), **kurtosis_test(y)._asdict()}
        values |= model.params
        values["ratio of scales"] = values["level_scale"] / values["noise_scale"]
        cells = {quantity: single(value) for quantity, value in values.items()}
        cells["least ESS"] = mean_of(found["least"])
        rows += [{"series": name, "quantity": quantity} | cell for quantity, cell in cells.items()]
        if name == "stocks":
            out.figure("figure11", figures.returns, y)
        out.figure(f"figure{number}", figures.level, number, y.iloc[months], found["quantiles"][months], name)
    out.table(
        "table7", f"Table 7: normality tests and short-cut estimates, {particles} particles", rows, "series"
    )


def skewness(out, exact, particles, count):
    """Figure 12: the likelihood of the stock returns along beta, by whiskers and exactly."""
    betas = np.linspace(-1, 1, count)
    curves = {
        "whisker-25": along_beta(out, "stocks", FILTERS["whisker-25"](particles), betas)[1],
        "exact": _between(along_beta(out, "stocks", exact, _COARSE)[1], betas),
    }
    rows = [
        {"filter": name, "quantity": quantity, **single(value)}
        for name, curve in curves.items()
        for quantity, value in {
            "best beta": betas[curve.argmax()],
            "likelihood ratio statistic of symmetry": 2 * (curve.max() - curve[count // 2]),
        }.items()
    ]
    out.table(
        "skewness", f"Figure 12: {count} values of beta for stocks, {particles} particles", rows, "filter"
    )
    out.figure("figure12", figures.skewness, betas, curves)


def full_fits(out, names, exact, with_whiskers):
    rows = []
    for name in names:
        y, start = load(name), PAPER[name]
        with warnings.catch_warnings(action="ignore"):
            before = single(jf.log_likelihood(start, y, exact))
            rows.append({"series": name, "filter": "Mesh", "quantity": "at the paper's estimates"} | before)
        for method in (exact, Whisker()) if with_whiskers and name == "inflation" else (exact,):
            fit = jf.fit(start, y, method, key=jax.random.key(0))
            rows += [{"series": name, "filter": type(method).__name__} | row for row in estimates_of(fit)]
    out.table("fits", "Full maximum likelihood", rows)
