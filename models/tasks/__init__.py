"""The benchmark's tasks. Each is an experiment file with a section `task`, beside its stored results."""
