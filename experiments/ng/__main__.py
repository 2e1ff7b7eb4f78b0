"""Run as `python -m experiments.ng [--quick] [--parts tables] [--designs linear-skewed]`."""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

from experiments.ng import applications, simulations  # noqa: E402
from experiments.ng.designs import DESIGNS  # noqa: E402

PARTS = ["tables", "forecasts", "bands", "durations"]


def main():
    parser = argparse.ArgumentParser(
        description="Tables 4.3 to 4.5 and 5.2 to 5.4, and section 5.4, of Ng (2012)."
    )
    parser.add_argument("--quick", action="store_true", help="one design, and few replications and blocks")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, help="for the tables")
    parser.add_argument("--replications", type=int, help="for the tables")
    parser.add_argument("--refit", type=int, help="days between refits: by default none; 1 in the thesis")
    options = parser.parse_args()
    quick = options.quick

    if "tables" in options.parts:
        designs = options.designs or (["linear-skewed"] if quick else list(DESIGNS))
        simulations.run(designs, options.replications or (100 if quick else 1000))
    if "forecasts" in options.parts:
        applications.forecasts(options.refit, quick)
    if "bands" in options.parts:
        applications.bands(quick)
    if "durations" in options.parts:
        applications.durations(quick)


if __name__ == "__main__":
    main()
