"""The guide: feedback on a model's noise that steers a path towards the later observations."""
