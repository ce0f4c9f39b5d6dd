"""Integrating latent values out of a joint log-density.

`mode` finds where the density peaks and gives that point its derivatives. `sparse` and `banded`
factor the curvature there. `rules` turns both into an integral, at the points that `points` lays
out. `rowwise` is the quick route to the curvature of a sum over rows. `structures` and `marginal`
bring a user's own density to all of these.
"""
