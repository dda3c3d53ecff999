"""The reference for a model with unknown parameters."""
