"""Interfaces by which a model declares what its code cannot reveal."""
