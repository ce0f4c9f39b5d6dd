"""Outlier scans of generalised models, in which a shift is one more random effect."""
