"""Tracing, compiling, caching and running programs. Only this folder touches JAX's internals."""
