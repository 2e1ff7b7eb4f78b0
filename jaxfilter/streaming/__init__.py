"""Filtering and learning one observation at a time."""
