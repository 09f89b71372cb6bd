"""The learner: its parameters, weights, traces, update step and saved files. It knows nothing about envs.

A transition goes from `Learner.update` to `LinearModel.learn`, `RuleRunner.step` and `Stepper.step`, which applies a
rule from `offpol_agents.rules`. Throughout, K (`count`) is the number of predictions, and d (`size`) of features.
"""
