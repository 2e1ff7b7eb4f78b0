"""Fits of several series at once."""
