"""The only place that imports rpy2. R starts on first use."""
