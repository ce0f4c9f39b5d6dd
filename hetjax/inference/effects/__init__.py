"""Predicted random effects and their covariance, from the mixed model equations."""
