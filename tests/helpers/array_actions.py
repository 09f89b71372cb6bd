"""A one-step env, whose value is an integral."""

import gymnasium as gym
import numpy as np
from scipy import integrate, stats

from offpol_agents import signals
from offpol_agents.core.linear_model import LinearModel
from offpol_gym import Prediction, PredictionWrapper

LOW, HIGH = np.float32([-0.3, 1.0]), np.float32([0.9, 5.0])  # lopsided, and not exact in binary
BOX = gym.spaces.Box(LOW, HIGH)


def pay(number):
    return np.sin(2 * number) + 0.2 * number**2


class OneStep(gym.Env):
    """Pays the sum of `pay` over the action's numbers. The observation is random, and does not matter."""

    def __init__(self, space=BOX):
        self.action_space, self.observation_space = space, gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 2).astype(np.float32), {}

    def step(self, action):
        return np.zeros(2, np.float32), float(pay(np.float64(action)).sum()), True, False, {}


def one_step(policy, space=BOX, **arguments):
    return PredictionWrapper(OneStep(space), [Prediction("pay", policy)], **arguments)


def constant(obs):
    return [1.0]


def clipped_value(mean, std, low=LOW, high=HIGH):
    """What `OneStep` pays on average under a clipped Gaussian."""
    total = 0.0
    for m, s, a, b in np.broadcast(mean, std, np.float64(low), np.float64(high)):
        normal = stats.norm(m, s)
        inside, _ = integrate.quad(lambda x, normal=normal: pay(x) * normal.pdf(x), a, b)
        total += inside + pay(a) * normal.cdf(a) + pay(b) * normal.sf(b)
    return total


class Spy:
    """Keeps the ρ and the cumulant of every step that any learner takes."""

    def __init__(self, monkeypatch):
        self._steps, learn = [], LinearModel.learn

        def spied(model, stream, x, x_next, step_signals):
            self._steps.append(step_signals)
            learn(model, stream, x, x_next, step_signals)

        monkeypatch.setattr(LinearModel, "learn", spied)

    @property
    def rho(self):
        return np.array(self._steps)[:, signals.RHO, 0]

    @property
    def cumulants(self):
        return np.array(self._steps)[:, signals.REWARD, 0]


def assert_mean(samples, expected, widest):
    """Within four standard errors, which must themselves be small enough to mean something."""
    error = np.std(samples) / np.sqrt(len(samples))
    assert 4 * error < widest and abs(np.mean(samples) - expected) <= 4 * error, (np.mean(samples), expected, error)
