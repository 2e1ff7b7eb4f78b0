"""Run as `python -m experiments.mcculloch [--quick] [--tables 3 7]`."""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

from experiments.mcculloch import applications, simulations  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description="Tables 1 to 7 of McCulloch (2021), and the full fits.")
    parser.add_argument("--quick", action="store_true", help="few particles, replications and series")
    parser.add_argument("--tables", nargs="+", choices=[*"1234567", "fits"], default=[*"1234567", "fits"])
    parser.add_argument("--particles", nargs="+", type=int, help="for Tables 1 to 6")
    parser.add_argument("--alphas", nargs="+", type=float, help="for Tables 3 to 6")
    parser.add_argument("--replications", type=int, help="for Tables 3 to 6")
    parser.add_argument("--filters", nargs="+", choices=simulations.FILTERS, help="for Tables 3 to 6")
    parser.add_argument("--series", nargs="+", choices=applications.PAPER, help="for Table 7 and the fits")
    options = parser.parse_args()
    quick, tables = options.quick, options.tables

    sizes = options.particles or ([100] if quick else [100, 1000, 10_000, 100_000])
    for table, name in (("1", "whisker-25"), ("2", "mixture")):
        if table in tables:
            simulations.timings(table, name, sizes if quick or options.particles else [*sizes, 1_000_000])
    if wanted := [table for table in "3456" if table in tables]:
        alphas = options.alphas or ([1.5, 1.7, 1.9] if quick else [1.1, 1.3, 1.5, 1.7, 1.9])
        count = options.replications or (50 if quick else 1000)
        simulations.accuracy(wanted, options.filters or list(simulations.FILTERS), alphas, sizes, count)
    series = options.series or (["bitcoin"] if quick else list(applications.PAPER))
    if "7" in tables:
        applications.short_cuts(series, 1000 if quick else 10_000)
    if "fits" in tables:
        applications.full_fits(series, with_whiskers=not quick)


if __name__ == "__main__":
    main()
