"""Reproductions of the papers' tables: `python -m experiments.<paper> [--quick]`."""
