"""Filters whose belief is a mixture of normals, and their smoothers."""
