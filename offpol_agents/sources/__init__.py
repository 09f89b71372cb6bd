"""Sources of transitions: one env, a vector env, or a Stable-Baselines3 model as it trains.

A source knows how its envs reset, and with which probability each action was chosen. To learn, it passes the steps
to the `TransitionFeeder` in `feeder.py`, which parses their `info` and runs the checks in `consistency/`. To write a
log, it takes the probabilities from `logged_behavior.py`. The sources for one env are in `offpol_agents.wrappers`.
"""
