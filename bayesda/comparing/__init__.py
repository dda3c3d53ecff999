"""`compare`: from a model, data and methods to the groups of a stored comparison."""
