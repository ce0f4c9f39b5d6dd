"""Regression with independent rows, for any family."""
