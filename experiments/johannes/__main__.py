"""Run as `python -m experiments.johannes [--quick] [--tables 1 3 bayes]`."""

import argparse

import jax

jax.config.update("jax_enable_x64", True)

from experiments.johannes import choice, rates, simulations  # noqa: E402

PARTS = [*"1234", "bayes", "rates"]


def main():
    parser = argparse.ArgumentParser(
        description="Tables 1 to 4 and Figures 2, 4 and 6 of Johannes, Polson and Yae (2009)."
    )
    parser.add_argument("--quick", action="store_true", help="few particles and series")
    parser.add_argument("--tables", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--particles", type=int, help="in place of the paper's number")
    parser.add_argument("--replications", type=int, help="the number of simulated series")
    parser.add_argument("--paths", metavar="FILE", help="write the Bayes factor paths to this CSV file")
    options = parser.parse_args()
    tables, count = options.tables, options.replications or (8 if options.quick else 100)

    def particles(paper):
        return options.particles or (1000 if options.quick else paper)

    if "1" in tables or "2" in tables:
        simulations.accuracy(tables, particles(30_000), count)
    if "3" in tables:
        simulations.effective_sizes("3", particles(1000), count)
    if "4" in tables:
        simulations.effective_sizes("4", particles(10_000), count)
    if "bayes" in tables:
        choice.bayes_factors(particles(100_000), count, options.paths)
    if "rates" in tables:
        rates.autoregressions(particles(30_000))
        rates.latent_means(particles(30_000))


if __name__ == "__main__":
    main()
