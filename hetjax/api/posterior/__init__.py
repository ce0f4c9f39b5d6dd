"""`fit.posterior` and its results."""
