"""Compiling, threads, memory, keys, errors and files. Nothing here knows of models."""
