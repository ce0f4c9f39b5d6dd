"""Inference for Gaussian linear models, with or without random effects and correlated rows."""
