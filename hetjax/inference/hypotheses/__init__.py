"""Wald, score and likelihood-ratio tests, and small-sample degrees of freedom."""
