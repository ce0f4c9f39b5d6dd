"""Nonlinear formula models: their arguments, definition and fit."""
