"""Covariance structures of random effects, and correlation structures of residuals."""
