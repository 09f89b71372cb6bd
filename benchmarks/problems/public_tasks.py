"""Logs of public data and published tasks, with their exact values."""

import functools
import importlib.metadata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from offpol_agents import Log
from offpol_gym import Prediction


class Case(NamedTuple):
    """One log, a question about it, and the true answer."""

    log: Log
    prediction: Prediction
    truth: float
    options: dict | None = None  # more arguments of `evaluate`


def draw(probabilities, rng):
    """One index from each row."""
    sums = probabilities.cumsum(1)
    return (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(1)


def softened(labels, count, epsilon):
    """Take each label, or with probability `epsilon` a uniform one."""
    return (1 - epsilon) * np.eye(count)[labels] + epsilon / count


class Lookup:
    """A policy that was worked out beforehand for each of some observations."""

    def __init__(self, observations, probabilities):
        self._rows = {obs.tobytes(): row for obs, row in zip(observations, probabilities, strict=True)}

    def __call__(self, obs):
        return self._rows[obs.tobytes()]


def one_step_log(contexts, actions, rewards, probabilities):
    ends = np.ones(len(actions), bool)
    return Log(contexts, actions, rewards + 0.0, contexts, ends, ~ends, probabilities)


class Classification(NamedTuple):
    """A labelled data set as a contextual bandit (Dudík, Langford and Li, 2011): the right label pays 1.

    A logistic regression on 30% of the rows is the target, and each other row is logged once.
    """

    load: Callable  # gives the rows and their labels
    exploration: float = 1.0  # how often the logger is uniform; else it follows a classifier that was fitted to 60 rows
    target_exploration: float = 0.1
    rows: int | None = None  # how many to log, if not all
    probabilities: bool = True

    def __call__(self, seed):
        contexts, labels, target_labels, logger_labels = _classifiers(self.load)
        count = max(labels.max(), target_labels.max(), logger_labels.max()) + 1
        target = softened(target_labels, count, self.target_exploration)
        logger = softened(logger_labels, count, self.exploration)
        truth = target[np.arange(len(labels)), labels].mean()

        rng = np.random.default_rng(seed)
        rows = rng.permutation(len(labels))[: self.rows]
        actions = draw(logger[rows], rng)
        probabilities = logger[rows, actions] if self.probabilities else None
        log = one_step_log(contexts[rows], actions, actions == labels[rows], probabilities)
        return Case(log, Prediction("classifier", Lookup(contexts, target), discount=0), truth)


@functools.cache
def _classifiers(load):
    contexts, labels = load()
    order = np.random.default_rng(0).permutation(len(labels))
    contexts = np.asarray(contexts, np.float64)[order]
    labels = np.unique(labels, return_inverse=True)[1][order]
    cut = int(0.3 * len(labels))

    def predicted(rows):
        model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=500))
        return model.fit(contexts[:rows], labels[:rows]).predict(contexts[cut:])

    return contexts[cut:], labels[cut:], predicted(cut), predicted(60)


def digits():
    """Alpaydin and Kaynak's handwritten digits, from the UCI repository."""
    return load_digits(return_X_y=True)


class MDP(NamedTuple):
    """An episodic task. The last state ends an episode."""

    transitions: np.ndarray  # (S, A, S + 1)
    rewards: np.ndarray  # (S, A, S + 1)
    start: np.ndarray  # (S,)
    discount: float = 1.0

    def action_values(self, policy):
        mean_rewards = np.vecdot(self.transitions, self.rewards)
        chain = np.einsum("sa,sat->st", policy, self.transitions[..., :-1])
        values = np.linalg.solve(np.eye(len(chain)) - self.discount * chain, np.vecdot(policy, mean_rewards))
        return mean_rewards + self.discount * self.transitions[..., :-1] @ values

    def value(self, policy):
        return self.start @ np.vecdot(policy, self.action_values(policy))

    def episodes(self, behavior, count, rng):
        """The columns episode, state, action, reward and next state, in the order of the episodes."""
        episodes = np.arange(count)
        states = rng.choice(len(self.start), count, p=self.start)
        rows = []
        while len(states):
            actions = draw(behavior[states], rng)
            following = draw(self.transitions[states, actions], rng)
            rows.append((episodes, states, actions, self.rewards[states, actions, following], following))
            going_on = following < len(self.start)
            episodes, states = episodes[going_on], following[going_on]
        columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
        order = columns[0].argsort(stable=True)
        return [column[order] for column in columns]


class Observed(NamedTuple):
    """A task whose states are seen through a function. The target depends on what is seen alone."""

    build: Callable  # gives the MDP, the (S, A) behaviour and target, and each state's observation
    episodes: int
    noise: float = 0.0  # added to each number of an observation
    probabilities: bool = True

    def __call__(self, seed):
        task, behavior, target, seen = self.build()
        rng = np.random.default_rng(seed)
        _, states, actions, rewards, following = task.episodes(behavior, self.episodes, rng)
        ended = following == len(seen)
        obs = seen[states]
        if self.noise:
            obs = obs.reshape(len(obs), -1) + self.noise * rng.standard_normal((len(obs), seen[0].size))
        next_obs = np.where(ended.reshape(-1, *[1] * (obs.ndim - 1)), obs, np.roll(obs, -1, axis=0))
        probabilities = behavior[states, actions] if self.probabilities else None
        log = Log(obs, actions, rewards, next_obs, ended, 0 * ended, probabilities)
        policy = Lookup(obs, target[states]) if obs.ndim > 1 else dict(zip(seen.tolist(), target, strict=True)).get
        return Case(log, Prediction("target", policy, discount=task.discount), task.value(target))


def sepsis_data():
    return np.load(importlib.metadata.distribution("icu-sepsis").locate_file("icu_sepsis/envs/assets/dynamics.npz"))


@functools.cache
def _sepsis_model():
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), whose states 713 to 715 end an episode. Reaching 714 pays 1."""
    data = sepsis_data()
    tables = data["tx_mat"][:713]
    ending = tables[..., 713:].sum(2)
    transitions = np.concatenate([tables[..., :713], ending[..., None]], axis=2)
    return tables, transitions, data["d_0"][:713], data["expert_policy"][:713], data["state_cluster_centers"][:713]


class _Sepsis(MDP):
    """Its ending pays 1 with the chance of survival."""

    def episodes(self, behavior, count, rng):
        *columns, chances, following = super().episodes(behavior, count, rng)
        return [*columns, (rng.random(len(chances)) < chances) + 0.0, following]


@functools.cache
def sepsis(best_share, readings):
    """The clinicians' policy, with a share of the decisions given to the best of the actions that they often take."""
    tables, transitions, start, clinicians, centers = _sepsis_model()
    rewards = np.zeros_like(transitions)
    rewards[..., -1] = tables[..., 714] / np.maximum(transitions[..., -1], 1e-300)
    task = _Sepsis(transitions, rewards, start)
    best = clinicians
    for _ in range(10):
        best = np.eye(25)[np.where(clinicians >= 0.05, task.action_values(best), -np.inf).argmax(1)]
    return task, clinicians, (1 - best_share) * clinicians + best_share * best, centers if readings else np.arange(713)


def _deterministic(following, rewards):
    transitions = np.eye(len(following) + 1)[following]
    return transitions, transitions * np.array(rewards, float)[..., None]


@functools.cache
def model_fail(logged=0.88, wanted=0.12):
    """ModelFail (Thomas and Brunskill, 2016): the first action sets the second step's reward, and states look alike."""
    task = MDP(*_deterministic([[1, 2], [3, 3], [3, 3]], [[0, 0], [1, 1], [-1, -1]]), np.eye(3)[0])
    return task, np.tile([logged, 1 - logged], (3, 1)), np.tile([wanted, 1 - wanted], (3, 1)), np.zeros(3, int)


@functools.cache
def hidden_graph(logged=0.5, wanted=0.8, columns=4, slip=0.0):
    """After Voloshin, Le, Jiang and Yue (2019). An action picks the next of two rows, or slips into the other.

    A step pays 1 or -1 by the row that it leaves, and only the column is seen.
    """
    count = 2 * columns
    following = np.minimum(np.arange(count)[:, None] // 2 * 2 + [2, 3], count)
    transitions = np.eye(count + 1)[following]
    transitions = (1 - slip) * transitions + slip * transitions[:, ::-1]
    rewards = np.broadcast_to(np.tile([1.0, -1.0], columns)[:, None, None], transitions.shape)
    policies = (np.tile([chance, 1 - chance], (count, 1)) for chance in (logged, wanted))
    return MDP(transitions, rewards, np.eye(count)[0]), *policies, np.arange(count) // 2


def icu(patients, best_share, readings=False, probabilities=True):
    """Readings are a state's 47 numbers plus a little noise, so that none recurs."""
    return Observed(lambda: sepsis(best_share, readings), patients, 0.01 * readings, probabilities)


SUFFICIENT = {
    "digits, uniform logger": Classification(digits),
    "digits, skewed logger": Classification(digits, exploration=0.5),
    **{
        f"ICU, {patients:,} patients, {form}, {target}": icu(patients, share, form == "readings")
        for patients in (1000, 10_000)
        for form in ("states", "readings")
        for target, share in (("clinicians", 0), ("a tenth best", 0.1))
    },
    "ModelFail": Observed(model_fail, 10_000),
    "hidden graph": Observed(hidden_graph, 2000),
}
STRAINED = {
    "digits, 300 rows": Classification(digits, rows=300),
    "digits, a logger that seldom explores": Classification(digits, exploration=0.05),
    "digits, a logger that never explores": Classification(digits, exploration=0.0),
    "digits, a deterministic target": Classification(digits, exploration=0.5, target_exploration=0),
    "digits, uniform, no probabilities": Classification(digits, probabilities=False),
    "digits, skewed, no probabilities": Classification(digits, exploration=0.5, probabilities=False),
    **{
        f"ICU, {patients:,} patients, {form}, {target}": icu(patients, share, form == "readings")
        for patients in (1000, 10_000)
        for form in ("states", "readings")
        for target, share in (("half best", 0.5), ("best", 1))
    },
    "ICU, 150 patients, states, a tenth best": icu(150, 0.1),
    "ICU, 10,000 patients, states, no probabilities": icu(10_000, 0.1, probabilities=False),
    "ICU, 1,000 patients, readings, no probabilities": icu(1000, 0.5, readings=True, probabilities=False),
    "ModelFail, 1,000 episodes": Observed(model_fail, 1000),
    "ModelFail, 100 episodes": Observed(model_fail, 100),
    "ModelFail, no probabilities": Observed(model_fail, 10_000, probabilities=False),
    "ModelFail, noisy readings": Observed(model_fail, 2000, noise=1.0),
    "hidden graph, 100 episodes": Observed(hidden_graph, 100),
    "hidden graph, 20 columns": Observed(lambda: hidden_graph(columns=20), 1000),
    "hidden graph, 20 columns, noisy readings": Observed(lambda: hidden_graph(columns=20), 500, noise=0.1),
    "hidden graph, slippery": Observed(lambda: hidden_graph(slip=0.4), 1000),
    "hidden graph, slippery, 20 columns": Observed(lambda: hidden_graph(columns=20, slip=0.4), 300),
    "hidden graph, slippery, 20 columns, noisy": Observed(lambda: hidden_graph(columns=20, slip=0.3), 300, noise=0.1),
    "hidden graph, no probabilities": Observed(hidden_graph, 2000, probabilities=False),
}
