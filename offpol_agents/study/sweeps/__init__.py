"""From a grid to jobs to results."""
