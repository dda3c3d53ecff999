"""Sampling parameters through an unbiased estimate of their likelihood, with no gradient."""
