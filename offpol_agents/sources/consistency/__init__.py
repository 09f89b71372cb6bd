"""Checks that an env's steps agree with its task and with its own `info`. Start at `checks.py`, which runs them all."""
