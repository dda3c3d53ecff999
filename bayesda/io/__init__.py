"""Readers and the results format."""
