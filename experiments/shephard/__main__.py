"""Reproduce the tables and likelihood profiles of Shephard (2013) on US inflation."""

import argparse

import jax

from experiments.shephard import checks, posteriors, profiles
from experiments.shephard.setting import FULL, QUICK

_PARTS = (posteriors.table1, posteriors.table2, posteriors.restricted, checks.table3, profiles.profiles)
PARTS = {part.__name__: part for part in (*_PARTS, posteriors.fit, checks.series, checks.forecasts)}


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments.shephard", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="take minutes; the paper's sizes take days")
    parser.add_argument("--samples", type=int, help="the draws in each chain")
    parser.add_argument("--particles", type=int, help="one number of particles for the chains")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    sizes = QUICK if options.quick else FULL
    sizes = sizes._replace(samples=options.samples or sizes.samples)
    if options.particles:
        sizes = sizes._replace(chain_particles=(options.particles,))
    for name in options.parts or PARTS:
        print(f"\n== {name}", flush=True)
        PARTS[name](sizes)


if __name__ == "__main__":
    main()
