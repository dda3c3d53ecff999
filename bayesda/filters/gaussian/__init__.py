"""Filters whose state is a mean and a covariance."""
