"""Run a learner under the behavior policy: the ordinary loop of `reset` and `step`, seeded throughout."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from offpol_agents.core.expected_updates import empty_history
from offpol_agents.core.linear_model import QUIET_STEPS
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.sources.action_sampling import action_sampler
from offpol_agents.sources.env_handle import Env
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.wrapper_utils import layers


def learner_in(env: Env) -> LearnerWrapper:
    """Find the outermost learner among an env's wrappers, or raise if there is none."""
    for layer in reversed(layers(env)):
        if isinstance(layer, LearnerWrapper):
            return layer
    raise ValueError(f"env must be wrapped in a learner, as in offpol_agents.TD(env, alpha=0.01), got {env}")


def follow_behavior(env: Env, seed: int) -> Iterator[None]:
    """Reset an env that has a learner, and return an endless iterator. Each `next` takes one step of the behavior."""
    problem = learner_in(env).learner.core.problem
    # Start the mismatch tests afresh. A seed that is used twice repeats its actions, which would look like a mismatch.
    for layer in layers(env):
        if isinstance(layer, LearnerWrapper):
            layer.learner.core.problem.mismatch = MismatchTest()
    return behavior_steps(env, problem, seed)


def behavior_steps(env: Env, problem: PredictionProblem, seed: int) -> Iterator[None]:
    """Do as `follow_behavior` does, for an env in any `FeedingWrapper`.

    Args:
        env: the wrapped env. It is reset at once, and again whenever an episode ends.
        problem: that wrapper's. It has the behavior policy of the current state.
        seed: seeds the env and the choice of actions.
    """
    seed = checks.integer("seed", seed)
    env.reset(seed=seed)
    sample_action = action_sampler(env, seed)

    def steps() -> Iterator[None]:
        while True:
            position = problem.positions.get(0)
            if position is None or position.behavior is None:  # as after `load`
                env.reset()
                continue
            _, _, terminated, truncated, _ = env.step(sample_action(position.behavior))
            if terminated or truncated:
                env.reset()
            yield

    return steps()


def run(env: Env, steps: int, seed: int = 0) -> Array:
    """Train a learner by following the behavior policy, and return its learning curve.

    >>> import gymnasium as gym, offpol_agents
    >>> env = offpol_agents.ETD(gym.make("OffPolicy/Collision-v0"), alpha=2**-8)
    >>> errors = offpol_agents.run(env, 2000, seed=0)
    >>> bool(errors[-1] < errors[0])
    True

    Args:
        env: an env wrapped in a learner. If there are several, all learn, and the outermost is measured.
        steps: how many steps to take. The env is reset at the start, and whenever an episode ends.
        seed: seeds the env and the choice of actions.

    Returns:
        The value error before each step. It is NaN if the env has no task to measure against.
    """
    errors = np.full(checks.integer("steps", steps), np.nan)
    learner = learner_in(env).learner
    stepper = follow_behavior(env, seed)
    for step in range(len(errors)):
        if learner.task is not None:
            errors[step] = learner.value_error()
            if 0 < step < QUIET_STEPS and errors[step] == np.inf and not learner.diverged:
                errors[step] = errors[step - 1]  # least squares has no solution yet, so its last one stands
        next(stepper)
    return errors


def weight_history(env: Env, steps: int, seed: int = 0, every: int = 1) -> Array:
    """Train a learner on the steps that `run` would take, and return its weights along the way.

    >>> import gymnasium as gym, offpol_agents
    >>> env = offpol_agents.TD(gym.make("OffPolicy/Baird-v0"), alpha=0.01)
    >>> offpol_agents.weight_history(env, 100, every=10).shape
    (11, 1, 8)

    Args:
        env: an env wrapped in a learner. If there are several, all learn, and the outermost's weights are returned.
        steps: how many steps to take.
        seed: seeds the env and the choice of actions.
        every: the number of steps between rows of the result.

    Returns:
        The (steps // every + 1, K, d) weights. Row i is after i × every steps. Diverged weights are infinite.
    """
    steps = checks.integer("steps", steps)
    every = checks.integer("every", every, 1)
    core = learner_in(env).learner.core
    stepper = follow_behavior(env, seed)
    history = empty_history(core.problem.require_shape(), steps, every)
    for step in range(steps + 1):
        if step > 0:
            next(stepper)
        if step % every == 0:
            weights = core.weights(quietly=core.steps < QUIET_STEPS)
            history[step // every] = np.where(core.store.diverged[:, None], np.inf, weights)
    return history
