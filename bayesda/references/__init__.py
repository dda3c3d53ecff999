"""The kinds of reference that methods are scored against, and the choice among them."""
