"""`fit.means` and `fit.slopes`, and their results."""
