"""Particle filters and their smoothers."""
