"""Structured routes to an objective's gradient and information, all by autodiff."""
