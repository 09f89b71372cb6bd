"""Trace an update rule into a computation graph, and analyse that graph."""
