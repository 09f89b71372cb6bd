"""Tasks whose actions are arrays, simulated many episodes at a time, and their true values."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import integrate, linalg, stats

from offpol_agents import Log
from offpol_gym import Bernoulli, Gaussian, Prediction


class Normal(NamedTuple):
    """A Gaussian policy, clipped to ±bound. Its mean is a constant, or a function of one state or of many."""

    mean: object
    std: float

    def at(self, states):
        return self.mean(states) if callable(self.mean) else self.mean

    def act(self, states, size, bound, rng):
        normal = stats.norm(np.broadcast_to(self.at(states), (len(states), size)), self.std)
        actions = normal.rvs((len(states), size), rng).clip(-bound, bound)
        on_bounds = np.where(actions > 0, normal.sf(bound), normal.cdf(-bound))
        return actions, np.where(abs(actions) < bound, normal.pdf(actions), on_bounds).prod(1)

    def policy(self):
        return (lambda obs: Gaussian(self.mean(obs), self.std)) if callable(self.mean) else Gaussian(*self)


class Flat(NamedTuple):
    """Uniform within ±reach of the state times a gain."""

    reach: float
    gain: float = 0.0

    def act(self, states, size, bound, rng):
        actions = rng.uniform(-self.reach, self.reach, (len(states), size))
        actions += self.gain * states if self.gain else 0
        return actions, np.full(len(states), (2 * self.reach) ** -size)


class Levels(NamedTuple):
    """Uniform over so many evenly spaced numbers, so that it has no density."""

    count: int

    def act(self, states, size, bound, rng):
        return rng.choice(np.linspace(-bound, bound, self.count), (len(states), size)), None


class Mixture(NamedTuple):
    """One of several policies at random, with no densities, as in a replay buffer."""

    policies: list

    def act(self, states, size, bound, rng):
        actions = np.array([policy.act(states, size, bound, rng)[0] for policy in self.policies])
        return actions[rng.integers(len(actions), size=len(states)), np.arange(len(states))], None


class Switches(NamedTuple):
    """Each part is 1 with a probability that is a function of one state or of many."""

    chances: Callable

    def act(self, states, size, bound, rng):
        chances = self.chances(states)
        actions = rng.random(chances.shape) < chances
        return actions.astype(np.int8), np.where(actions, chances, 1 - chances).prod(1)

    def policy(self):
        return lambda obs: Bernoulli(self.chances(obs))


class Task(NamedTuple):
    start: Callable  # (count, rng) -> states
    step: Callable  # (states, actions, rng) -> next states, rewards
    value: Callable  # target -> its true value from the first states
    size: int = 1
    bound: float | None = 1.0  # None for MultiBinary actions
    length: int = 1  # an episode of one step terminates, and a longer one is cut short
    discount: float = 0.9

    def columns(self, behavior, steps, seed):
        rng, rows = np.random.default_rng(seed), []
        states = self.start(steps // self.length, rng)
        for age in range(1, self.length + 1):
            actions, densities = behavior.act(states, self.size, self.bound, rng)
            following, rewards = self.step(states, actions, rng)
            ended, cut = (np.full(len(states), flag) for flag in (self.length == 1, 1 < age == self.length))
            rows.append([states, actions, rewards, following, ended, cut] + [densities] * (densities is not None))
            states = following
        return [np.stack(column, 1).reshape(-1, *column[0].shape[1:]) for column in zip(*rows, strict=True)]

    @property
    def space(self):
        if self.bound is None:
            return spaces.MultiBinary(self.size)
        return spaces.Box(-self.bound, self.bound, (self.size,), np.float64)

    def log(self, behavior, steps, seed, probabilities=True):
        return Log(*self.columns(behavior, steps, seed)[: 6 + probabilities], action_space=self.space)

    def prediction(self, target, name="return"):
        return Prediction(name, target.policy(), discount=self.discount)


def clipped_mean(function, mean, std):
    """Of a function of a Gaussian that is clipped to ±1."""
    normal = stats.norm(mean, std)

    def inside(a):
        return function(a) * np.exp(-0.5 * ((a - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))

    area = integrate.quad(inside, -1, 1, points=[np.clip(mean, -0.99, 0.99), 0.3, 0.5], limit=200)[0]
    return area + function(-1.0) * normal.cdf(-1) + function(1.0) * normal.sf(1)


def one_step(reward, contexts=1, size=1, noise=0.3):
    """Pays the sum of reward(state, number) over the action. The state is one of so many, or for 0 is in [-1, 1]."""

    def start(count, rng):
        return rng.integers(contexts, size=count) if contexts else rng.uniform(-1, 1, (count, 1))

    def step(states, actions, rng):
        return states, reward(states.reshape(-1, 1), actions).sum(1) + noise * rng.standard_normal(len(states))

    def value(target):
        states, weights = (np.arange(contexts), None) if contexts else np.polynomial.legendre.leggauss(48)
        means = [clipped_mean(functools.partial(reward, s), np.ravel(target.at(s))[0], target.std) for s in states]
        return size * np.average(means, weights=weights)

    return Task(start, step, value, size)


def linear_quadratic(size=1, discount=0.9, length=50):
    """s′ = As + Ba + noise, which pays -s·s - a·a / 10 for unbounded actions. Targets must be linear."""
    a, noise = np.array([[0.9, 0.2], [-0.1, 0.9]]), 0.2
    angles = np.pi / 2 + np.arange(size)
    b = 0.5 * np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(size)

    def step(states, actions, rng):
        following = states @ a.T + actions @ b.T + noise * rng.standard_normal(states.shape)
        return following, -np.vecdot(states, states) - np.vecdot(actions, actions) / 10

    def value(target, states=None):
        gain = target.at(np.eye(2)).T
        costs = linalg.solve_discrete_lyapunov(np.sqrt(discount) * (a + b @ gain).T, np.eye(2) + gain.T @ gain / 10)
        shaken = np.trace(costs @ (target.std**2 * b @ b.T + noise**2 * np.eye(2)))
        constant = (discount * shaken + size * target.std**2 / 10) / (1 - discount)
        return -constant - (np.trace(costs) if states is None else np.vecdot(states @ costs, states))

    return Task(lambda count, rng: rng.standard_normal((count, 2)), step, value, size, np.inf, length, discount)


def damping(gain, std, size=1):
    """A linear policy for `linear_quadratic`."""
    angles = np.pi / 2 + np.arange(size)
    matrix = -gain * np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(size)
    return Normal(lambda states: states @ matrix, std)


def by_rollouts(task, target, count=200_000):
    rng, total = np.random.default_rng(10**6), 0.0
    states = task.start(count, rng)
    for age in range(int(np.log(1e-4) / np.log(task.discount))):
        actions = target.at(states) + target.std * rng.standard_normal((count, task.size))
        states, rewards = task.step(states, actions.clip(-task.bound, task.bound), rng)
        total += task.discount**age * rewards.mean()
    return total


def pendulum(discount=0.9, length=50):
    """Gymnasium's Pendulum-v1, for many states at once."""

    def seen(angles, speeds):
        return np.column_stack([np.cos(angles), np.sin(angles), speeds])

    def start(count, rng):
        return seen(rng.uniform(-np.pi, np.pi, count), rng.uniform(-1, 1, count))

    def step(states, actions, rng):
        angles, speeds, torques = np.arctan2(states[:, 1], states[:, 0]), states[:, 2], actions[:, 0]
        faster = np.clip(speeds + 0.05 * (15 * states[:, 1] + 3 * torques), -8, 8)
        return seen(angles + 0.05 * faster, faster), -(angles**2 + 0.1 * speeds**2 + 0.001 * torques**2)

    task = Task(start, step, lambda target: by_rollouts(task, target), 1, 2.0, length, discount)
    return task


def braking(gain, std):
    """A policy for `pendulum`. A negative gain pumps it up."""
    return Normal(lambda states: -gain * states[..., 2:], std)


def switchboard(size, discount=0.8):
    """Three states in a ring. An odd number of the first three switches moves on, and a majority of all pays."""

    def outcome(states, actions):
        return (states + actions[:, :3].sum(1) % 2) % 3, states * (2 * actions.sum(1) > size) - 0.5 * actions[:, 0]

    def value(target):
        actions = np.array(list(itertools.product([0, 1], repeat=size)))
        moves, rewards = np.zeros((3, 3)), np.zeros(3)
        for state in range(3):
            chances = np.where(actions, target.chances(state), 1 - target.chances(state)).prod(1)
            following, paid = outcome(state, actions)
            moves[state], rewards[state] = np.bincount(following, chances, 3), chances @ paid
        return np.linalg.solve(np.eye(3) - discount * moves, rewards)[0]

    def start(count, rng):
        return np.zeros(count, dtype=int)

    return Task(start, lambda states, actions, rng: outcome(states, actions), value, size, None, 50, discount)


def leaning(lean, size):
    """A policy for `switchboard`, which is uniform for a lean of 0."""
    return Switches(lambda states: 0.5 + lean * np.cos(np.add.outer(states, 0.4 * np.arange(size))))
