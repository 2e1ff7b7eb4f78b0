"""Dates however they are written: reading them, comparing them and going on from them. No JAX is imported."""
