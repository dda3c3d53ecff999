"""The groups of an ArviZ tree that follow from the draws and the model."""
