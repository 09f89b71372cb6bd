"""Checks that notice, while a learner runs, the mistakes that would give plausible wrong numbers."""
