"""The variance shift outlier model (VSOM) of Gumedze (2008), and scans of a linear model by it."""
