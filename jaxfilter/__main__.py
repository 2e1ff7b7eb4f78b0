"""`python -m jaxfilter` is the command line."""

from jaxfilter.cli import main

main()
