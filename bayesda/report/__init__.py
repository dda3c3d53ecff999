"""Figures and the page. They read a comparison's stored results, and nothing else."""
