"""A model checked against a record, and the paths that it can take over that record."""
