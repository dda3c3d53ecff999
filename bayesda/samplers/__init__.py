"""Gold standards and their certificate."""
