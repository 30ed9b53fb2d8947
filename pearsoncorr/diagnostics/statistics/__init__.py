"""The test statistics. `diagnostics.observed_fit` selects those that apply to a model."""
