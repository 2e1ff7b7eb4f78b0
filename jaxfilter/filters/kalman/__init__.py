"""Filters whose belief is one normal distribution, and their smoother."""
