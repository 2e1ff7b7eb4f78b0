"""Discrete and continuous resampling schemes."""
