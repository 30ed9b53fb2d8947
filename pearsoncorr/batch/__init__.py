"""Converting many saved models, in worker processes."""
