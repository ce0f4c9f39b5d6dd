"""Newton's method and Fisher scoring, with convergence checks, standard errors and batches."""
