"""Exponential dispersion families."""
