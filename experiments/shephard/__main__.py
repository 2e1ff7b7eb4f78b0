"""The tables and figures of Shephard (2013), on US inflation."""

from experiments.command import at_least, chosen_parts, parser_of, running
from experiments.shephard import checks, filtered, posteriors, profiles
from experiments.shephard.setting import FULL, QUICK

_PARTS = (posteriors.table1, posteriors.table2, posteriors.restricted, checks.table3, profiles.profiles)
PARTS = {part.__name__: part for part in (*_PARTS, posteriors.fit, filtered.series, filtered.forecasts)}


def main(arguments=None):
    parser = parser_of(__package__, __doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--samples", type=at_least(20), help="the draws in each chain")
    parser.add_argument("--particles", type=at_least(8), help="one number of particles for the chains")
    options = parser.parse_args(arguments)
    parts, sizes = chosen_parts(parser, options.parts, PARTS), QUICK if options.quick else FULL
    sizes = sizes._replace(samples=options.samples or sizes.samples)
    if options.particles:
        sizes = sizes._replace(chain_particles=(options.particles,))
    with running(__package__, options) as out:
        for name in parts:
            PARTS[name](out, sizes)


if __name__ == "__main__":
    main()
