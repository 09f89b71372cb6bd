"""The ordinary reset/step loop, seeded throughout."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from offpol_agents.core.expected_updates import empty_history
from offpol_agents.core.linear_model import EARLY
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.sources.action_sampling import actor
from offpol_agents.wrappers.base import Env, LearnerWrapper
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.wrapper_utils import layers


def learner_in(env: Env) -> LearnerWrapper:
    """The outermost learner around an env."""
    for layer in reversed(layers(env)):
        if isinstance(layer, LearnerWrapper):
            return layer
    raise ValueError(f"env must be wrapped in a learner, as in offpol_agents.TD(env, alpha=0.01), got {env}")


def follow_behavior(env: Env, seed: int) -> Iterator[None]:
    """Reset the env now, then take one step of the behaviour for each item drawn."""
    problem = learner_in(env).learner.core.problem
    for layer in layers(env):
        if isinstance(layer, LearnerWrapper):  # a seed used twice repeats its actions, which would look like a mismatch
            layer.learner.core.problem.mismatch = MismatchTest()
    return behavior_steps(env, problem, seed)


def behavior_steps(env: Env, problem: PredictionProblem, seed: int) -> Iterator[None]:
    """`follow_behavior`, for an env in any `FeedingWrapper`. `problem` is that wrapper's, and holds the behavior."""
    seed = checks.integer("seed", seed)
    env.reset(seed=seed)
    act = actor(env, seed)

    def steps() -> Iterator[None]:
        while True:
            position = problem.positions.get(0)
            if position is None or position.behavior is None:
                env.reset()
                continue
            _, _, terminated, truncated, _ = env.step(act(position.behavior))
            if terminated or truncated:
                env.reset()
            yield

    return steps()


def run(env: Env, steps: int, seed: int = 0) -> Array:
    """Follow the behaviour policy for `steps` steps, and return the value error before each.

    The errors are the outermost learner's. They are NaN if the env has no task to measure against.

    >>> import gymnasium as gym, offpol_agents
    >>> env = offpol_agents.ETD(gym.make("OffPolicy/Collision-v0"), alpha=2**-8)
    >>> errors = offpol_agents.run(env, 2000, seed=0)
    >>> bool(errors[-1] < errors[0])
    True
    """
    errors = np.full(checks.integer("steps", steps), np.nan)
    learner, stepper = learner_in(env).learner, follow_behavior(env, seed)
    for step in range(len(errors)):
        if learner.task is not None:
            errors[step] = learner.value_error()
            if 0 < step < EARLY and errors[step] == np.inf and not learner.diverged:
                errors[step] = errors[step - 1]  # least squares has no solution yet, so its last one stands
        next(stepper)
    return errors


def weight_history(env: Env, steps: int, seed: int = 0, every: int = 1) -> Array:
    """Take the steps that `run` would, and return the outermost learner's weights along the way.

    Row i of the (steps // every + 1, K, d) result is after i × every steps. Diverged weights are infinite.

    >>> import gymnasium as gym, offpol_agents
    >>> env = offpol_agents.TD(gym.make("OffPolicy/Baird-v0"), alpha=0.01)
    >>> offpol_agents.weight_history(env, 100, every=10).shape
    (11, 1, 8)
    """
    steps, every = checks.integer("steps", steps), checks.integer("every", every, 1)
    core, stepper = learner_in(env).learner.core, follow_behavior(env, seed)
    history = empty_history(core.problem.require_shape(), steps, every)
    for step in range(steps + 1):
        if step:
            next(stepper)
        if step % every == 0:
            weights = core.weights(quietly=core.steps < EARLY)
            history[step // every] = np.where(core.store.diverged[:, None], np.inf, weights)
    return history
