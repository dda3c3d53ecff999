"""Checks of a model or a method that run it again."""
