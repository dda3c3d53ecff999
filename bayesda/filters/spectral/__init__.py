"""Filters that treat Fourier modes, or other blocks of the state, apart."""
