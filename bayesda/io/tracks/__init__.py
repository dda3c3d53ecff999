"""Reading the tracks of drifters, and projecting them on a plane."""
