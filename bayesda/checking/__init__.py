"""Testing a model, and a sampler on it, before a long run."""
