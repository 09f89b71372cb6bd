"""Passes over a log, in this process or on a cluster, with the target policies evaluated on its steps."""
