"""The variance shift outlier model (Gumedze 2008)."""
