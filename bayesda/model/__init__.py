"""The model contract, with its fields, priors, observations and time steps."""
