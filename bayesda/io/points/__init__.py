"""Long tables, with one observation a row."""
