"""Resampling schemes: arrays in, arrays out."""
