"""Estimates that were made outside bayesda, checked and put in the form that the scores take."""
