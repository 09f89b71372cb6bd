"""The checks behind `trusted`. docs/evaluation-method.md gives their limits."""
