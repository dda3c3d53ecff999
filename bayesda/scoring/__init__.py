"""Distances and skill, as pure functions that run no model."""
