"""Likelihoods and estimation."""
