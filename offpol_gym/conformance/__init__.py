"""Conformance tests, which check that a wrapped env still follows its task's tables, and the env copier."""
