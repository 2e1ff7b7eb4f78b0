"""How often a 5% test of a constant level rejects white noise, by each law of its statistic."""

import warnings

import jax
import numpy as np
from scipy import stats

import jaxfilter as jf
from benchmarks.harness import report

NULLS, LENGTH = 2000, 100


def one_test(seed):
    y = np.random.default_rng(seed).standard_normal(LENGTH)
    return jf.likelihood_ratio_test(jf.fit(jf.models.LocalLevel, y), {"level_scale": 0.0})[:2]


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "On the boundary", jf.FitWarning)
    statistics, p_values = np.array([one_test(seed) for seed in range(NULLS)]).T
    tails = stats.chi2.sf(statistics, 1)
    for law, found in {"the default": p_values, "the even mixture": tails / 2, "chi-squared": tails}.items():
        report(f"Rejections of {NULLS} true nulls by {law}", f"{np.mean(found <= 0.05):.2%}", "3.5 to 6.5%")
