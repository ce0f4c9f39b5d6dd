"""What follows from a fit whose latent values were integrated out."""
