"""Reproductions of the papers: `python -m experiments.<paper> [--quick] [--out DIR]`."""
