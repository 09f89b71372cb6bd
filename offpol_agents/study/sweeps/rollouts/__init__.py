"""Sweeps with no tables: record each run, replay it for many settings, and score against rollouts."""
