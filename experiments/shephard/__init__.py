"""Shephard (2013), Martingale unobserved component models."""
