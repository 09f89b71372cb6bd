"""Passes over a log, here or on a cluster, with the target policies applied to its steps."""
