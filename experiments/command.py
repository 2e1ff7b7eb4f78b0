"""The command line that the five papers share."""

import argparse
import contextlib
import os
import sys

import jax

import jaxfilter as jf
from experiments.output import Output


def at_least(least):
    """The type of an argument that is a count."""

    def count(text):
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return count


def parser_of(package, description):
    parser = argparse.ArgumentParser(prog=f"python -m {package}", description=description)
    parser.add_argument("--quick", action="store_true", help="every table and figure, at a small size")
    parser.add_argument(
        "--out", metavar="DIR", help="write tables and figures here; the same command resumes from it"
    )
    return parser


def chosen_parts(parser, given, parts):
    """The parts that were named as positional arguments; by default all."""
    if unknown := [part for part in given if part not in parts]:
        parser.error(f"unknown part {unknown[0]!r}: choose from {', '.join(parts)}")
    return given or list(parts)


def _hurry_the_compiler():
    """A small run is nearly all compilation. XLA reads its flags once, and aborts on an unknown one."""
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"


@contextlib.contextmanager
def running(package, options):
    """Yield the paper's `Output`, in float64. Trouble with its folder ends the command with one line."""
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        _hurry_the_compiler()
    try:
        yield Output(package, options.out)
    except (OSError, jf.CheckpointError) as error:
        sys.exit(str(error))
