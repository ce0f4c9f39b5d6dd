"""Design matrices for the response, fixed effects, random effects and correlated residuals."""
