"""Any `OnlineModel` can learn from an env, with the same parsing and checks as the built-in learners."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import offpol_agents as agents
from offpol_agents import signals
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.feeder import EnvProblem, TransitionFeeder
from offpol_agents.wrappers.feeding import FeedingWrapper
from offpol_agents.wrappers.loop import behavior_steps


class PlainTD:
    """Off-policy TD(0), written from the textbook."""

    alpha = 0.01

    def allocate(self, count, size):
        self.w = np.zeros((count, size))

    def reset(self, stream):
        pass

    def learn(self, stream, x, x_next, step):
        next_values = 0 if x_next is None else self.w @ x_next
        errors = step[signals.REWARD] + step[signals.DISCOUNT] * next_values - self.w @ x
        self.w += self.alpha * np.outer(step[signals.INTEREST] * step[signals.RHO] * errors, x)

    def predict(self, xs):
        return np.array(xs) @ self.w.T


def plugged_in(model, env_id):
    env = gym.make(env_id)
    handle = EnvHandle.of(env)
    problem = PredictionProblem("PlainTD", *EnvProblem.of(handle, None))
    return FeedingWrapper(env, TransitionFeeder(model, problem, handle)), problem


@pytest.mark.parametrize("name", ["Collision", "FourRooms", "LinearQuadratic"])
def test_a_model_of_ones_own_learns_what_td_does(name):
    model = PlainTD()
    steps = behavior_steps(*plugged_in(model, f"OffPolicy/{name}-v0"), seed=1)
    for _ in range(500):
        next(steps)
    td = agents.TD(gym.make(f"OffPolicy/{name}-v0"), alpha=model.alpha, lam=0)
    agents.run(td, 500, seed=1)
    assert model.w.any()
    assert_allclose(model.w, td.weights, atol=1e-12)


def test_it_gets_the_checks():
    env, _ = plugged_in(PlainTD(), "OffPolicy/FourRooms-v0")
    env.reset(seed=0)
    with pytest.warns(agents.BehaviorMismatchWarning, match="PlainTD: actions are not being drawn"):
        for _ in range(100):
            env.step(0)
