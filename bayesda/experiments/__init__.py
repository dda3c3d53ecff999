"""Experiment files, and running them."""
