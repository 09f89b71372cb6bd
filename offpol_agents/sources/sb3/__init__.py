"""Stable-Baselines3 (SB3) as a source of transitions. The public names are exported by `offpol_agents.sb3`.

Here a *model* is an SB3 algorithm such as `PPO`, and its *policy* is the network inside it. An *array action* is a
`Box`, `MultiDiscrete` or `MultiBinary` one.

- `prediction_callback.py` and `log_callback.py` are the two callbacks, and `base_callback.py` is what they share.
- `model_policy.py` is `policy_of`.
- `vec_env_recorder.py` and `vec_wrappers.py` get at the envs' own steps, beneath SB3's wrappers.
- `chosen_actions.py` says what the model chose, and with which probability. It relies on `algorithms.py`,
  `discrete_policies.py`, `array_policies.py` and `action_noise.py`.
"""
