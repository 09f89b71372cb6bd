"""Stable-Baselines3 as a source. `offpol_agents.sb3` is its public face."""
