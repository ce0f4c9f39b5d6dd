"""`hj.volatility`: stochastic volatility, its model and its fit."""
