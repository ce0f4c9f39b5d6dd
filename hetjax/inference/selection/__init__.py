"""Searching for a scale model, and cross-validation."""
