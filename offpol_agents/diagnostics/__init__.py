"""Checks that run beside a learner, and warn of mistakes that would give plausible but wrong numbers."""
