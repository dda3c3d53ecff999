"""NumPyro programs as pure functions, and what can be proved of a traced one."""
