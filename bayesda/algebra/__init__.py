"""Gaussians, weights and small linear algebra."""
