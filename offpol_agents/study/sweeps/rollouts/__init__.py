"""Sweeps on envs that have no transition tables.

Each run is recorded once (`recording.py`) and replayed for many settings (`replay.py`). The learned values are scored
against Monte Carlo returns from a sample of states (`reference_values.py`). `rollout_source.py` ties these together.
"""
