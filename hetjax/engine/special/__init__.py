"""Special functions, with derivatives that stay accurate in their limits."""
