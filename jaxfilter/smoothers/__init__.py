"""Smoothers: the state given all of the observations."""
