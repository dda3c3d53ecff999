"""Each library's side of the cases. A case takes the inputs, and returns the function that is timed."""
