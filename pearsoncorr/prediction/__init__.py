"""Means and intervals for new rows, their comparison with the responses, and exported models."""
