"""What the systems share for working with Fourier modes."""
