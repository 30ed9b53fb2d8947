"""Corrected residuals of a model: `correct`, `cross_validate` and `study`."""
