"""The drawing of Figures 1 to 6."""

import numpy as np

from experiments.drawing import fan, label, panels


def _settled(ax, *paths):
    """Scale the axis to all but the first quarter, so that a wide prior does not hide the rest."""
    later = np.concatenate([path[len(path) // 4 :].ravel() for path in paths])
    ax.set_ylim(later.min() - 0.15 * np.ptp(later), later.max() + 0.15 * np.ptp(later))


def learning(title, truth, found):
    figure, axes = panels(f"Johannes, Polson and Yae, {title}", len(truth), 2, 1.4)
    for i, (name, value) in enumerate(truth.items()):
        left, right, path = *axes[2 * i : 2 * i + 2], found["paths"][i]
        left.hist(found["draws"][i], 40, density=True, alpha=0.6)
        left.locator_params(axis="x", nbins=6)
        left.axvline(value, color="black", linestyle="--", linewidth=1)
        label(left, "The last posterior; the truth is dashed" * (i == 0), y=name)
        fan(right, np.arange(1, len(path) + 1), path)
        right.axhline(value, color="black", linestyle="--", linewidth=1)
        _settled(right, path)
        label(right, "Median and 95% interval over time" * (i == 0))
    return figure


def autoregressions(dates, by_tau, normal):
    title = "Johannes, Polson and Yae, Figure 2: the Treasury bill rate; means and 90% intervals"
    figure, axes = panels(title, 2, 2)
    for above, below, name in zip(axes[:2], axes[2:], ("intercept", "slope"), strict=True):
        fan(above, list(by_tau), [found[name][-1] for found in by_tau.values()])
        label(above, f"The last posterior of the {name}", "quantile")
        fan(below, dates, normal[name], "0.35", "normal errors")
        fan(below, dates, by_tau[0.5][name], "C0", "quantile 0.5")
        _settled(below, normal[name], by_tau[0.5][name])
        label(below, f"The {name} over time", legend=name == "intercept")
    return figure


def states(changes, by_tau):
    figure, (ax,) = panels("Johannes, Polson and Yae, Figure 3: filtered quantiles of the change", height=3)
    ax.plot(changes, color="0.7", linewidth=0.6, label="change in the rate")
    for tau, found in by_tau.items():
        ax.plot(changes.index, found["state"][:, 1], linewidth=0.7, label=f"quantile {tau}")
    label(ax, y="percentage points", legend=True)
    return figure


def latent_parameters(dates, names, by_tau):
    title = "Johannes, Polson and Yae, Figure 4: with a latent mean; means and 90% intervals"
    figure, axes = panels(title, 2, 2, sharex=True)
    for ax, name in zip(axes, names, strict=True):
        for tau, colour in ((0.2, "C0"), (0.8, "C3")):
            fan(ax, dates, by_tau[tau][name], colour, f"quantile {tau}")
        _settled(ax, by_tau[0.2][name], by_tau[0.8][name])
        label(ax, name, legend=ax is axes[0])
    return figure


def bayes_factors(paths):
    title = "Johannes, Polson and Yae, Figure 6: log Bayes factors against Laplace noise"
    figure, (left, right) = panels(title, 1, 2, 3, sharey=True)
    for i, (name, path) in enumerate(paths.items()):
        times = np.arange(1, path.shape[1] + 1)
        left.plot(times, path[0], linewidth=1, label=name)
        fan(right, times, np.quantile(path, [0.25, 0.5, 0.75], axis=0).T, f"C{i}")
    label(left, "The first series", "time", legend=True)
    label(right, f"Median and quartiles of {len(path)} series", "time")
    return figure
