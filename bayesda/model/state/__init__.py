"""The state as a user writes it, and as one named vector with positions."""
