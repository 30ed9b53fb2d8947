"""Goodness-of-fit tests for a GLM. Start at `pipeline.diagnose_correction`."""
