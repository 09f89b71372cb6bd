"""Conformance tests: does a wrapped env still do what its task says? Also how envs are copied."""
