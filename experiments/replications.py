"""What the experiments share on top of `jf.study`."""

import jax

import jaxfilter as jf


def replicated(model, y, method, count, statistic=None, seed=0, **options):
    """The values of `statistic`, or the log-likelihood, on one series: a row for each of `count` keys."""
    key = jax.random.key(seed)
    table = jf.study(
        model,
        method=method,
        y=y,
        key=key,
        num_replications=count,
        fit=False,
        statistic=statistic,
        raw=True,
        **options,
    )
    return table["estimate"].to_numpy().reshape(-1, count).T
