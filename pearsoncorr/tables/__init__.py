"""Reading data files and writing result tables."""
