"""The figures, which are drawn from stored results alone."""
