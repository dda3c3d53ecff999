"""The model contract, programs as functions of noise, and Gaussian algebra."""
