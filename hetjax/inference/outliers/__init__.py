"""Outlier scans by the variance shift model of Gumedze (2008)."""
