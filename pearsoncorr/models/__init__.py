"""The Model value that stands between the sources and everything else."""
