"""Known series that a model reads: the inputs of its data, the last fixes, and its own time series."""
