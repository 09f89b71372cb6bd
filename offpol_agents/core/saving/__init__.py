"""Save a learner to a file, and load it."""
