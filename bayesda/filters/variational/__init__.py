"""3DVAR and 4DVAR."""
