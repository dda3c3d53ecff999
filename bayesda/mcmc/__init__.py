"""Sampling the posterior over a window until its certificate is met."""
