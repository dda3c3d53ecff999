"""Sequential Monte Carlo that needs no gradient, for models with a black box."""
