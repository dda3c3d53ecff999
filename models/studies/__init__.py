"""The papers' studies, which `bayesda reproduce` runs."""
