"""Running a user's black box outside JAX. Worker processes import these files, so none imports JAX."""
