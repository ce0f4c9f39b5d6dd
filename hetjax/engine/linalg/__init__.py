"""Inverses, determinants and Cholesky factors of small matrices."""
