"""Outlier scans, and fits that down-weight or delete what they find."""
