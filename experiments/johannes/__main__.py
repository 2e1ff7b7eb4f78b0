"""The tables and figures of Johannes, Polson and Yae (2009)."""

from experiments.command import at_least, parser_of, running
from experiments.johannes import choice, examples, rates, simulations

PARTS = [*"1234", "examples", "bayes", "rates"]


def main(arguments=None):
    parser = parser_of(__package__, __doc__)
    parser.add_argument("--tables", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--particles", type=at_least(8), help="in place of the paper's number")
    parser.add_argument("--replications", type=at_least(1), help="the number of simulated series")
    parser.add_argument("--paths", metavar="FILE", help="write the Bayes factor paths to this CSV file")
    options = parser.parse_args(arguments)
    tables, count = options.tables, options.replications or (6 if options.quick else 100)

    def particles(paper):
        return options.particles or (500 if options.quick else paper)

    with running(__package__, options) as out:
        if "1" in tables or "2" in tables:
            simulations.accuracy(out, tables, particles(30_000), count)
        if "3" in tables:
            simulations.effective_sizes(out, "3", particles(1000), count)
        if "4" in tables:
            simulations.effective_sizes(out, "4", particles(10_000), count)
        if "examples" in tables:
            examples.run(out, particles(30_000))
        if "bayes" in tables:
            choice.bayes_factors(out, particles(100_000), count, options.paths)
        if "rates" in tables:
            rates.autoregressions(out, particles(30_000))
            rates.latent_means(out, particles(30_000))


if __name__ == "__main__":
    main()
