"""Integrating latent values out of a joint log-density.

`mode` finds where the density peaks and gives that point its derivatives. `sparse`, `banded` and
`bordered` factor the curvature there. `integration` turns both into an integral, at the nodes from
`points`. `predictors` is the quick route to the curvature of a sum over rows. `structures` and
`marginal` bring a user's own density to all of these; `finder` and `sparsity` find any pattern of
its curvature.
"""
