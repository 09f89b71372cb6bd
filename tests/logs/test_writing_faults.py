"""A running log keeps every good step exactly once, through forks and through steps that it can't hold."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest

from offpol_agents import LogWarning, LogWrapper, read_log

from helpers import python
from helpers.logs import whole

FORKING = """
import os, sys
import gymnasium as gym, offpol_agents

folder, before, ending = sys.argv[1], int(sys.argv[2]), sys.argv[3]
rewards = iter(range(before))
env = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda reward: next(rewards))
env = offpol_agents.LogWrapper(env, folder, batch=10)

def play(steps, seed):
    env.reset(seed=seed)
    for step in range(steps):
        if any(env.step(step % 2)[2:4]):
            env.reset()

play(before, 0)
for child in (1, 2, 3):
    if (process := os.fork()) == 0:
        rewards = iter(range(100 * child, 100 * child + 95))
        play(95, child)
        if ending == "exit":
            sys.exit()
        env.close()
        os._exit(0)
    assert os.waitpid(process, 0)[1] == 0
env.close()
"""


def rewards_in(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LogWarning)
        return sorted(whole(read_log(folder)).rewards)


@pytest.mark.slow(but=["25-close"])
@pytest.mark.parametrize(("before", "ending"), [(25, "close"), (5, "close"), (25, "exit")])
def test_forked_processes_write_every_step_once(tmp_path, before, ending):
    """Every step pays a reward of its own."""
    done = python("-c", FORKING, tmp_path, before, ending)
    assert done.returncode == 0, done.stderr
    assert rewards_in(tmp_path) == [*range(before), *range(100, 195), *range(200, 295), *range(300, 395)]


class Counter(gym.Env):
    """Step n pays n. Step 13 gives the observation and the note that it is told to."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, space, bad_obs=None, bad_note=1.0):
        self.observation_space, self.bad_obs, self.bad_note = space, bad_obs, bad_note
        self.count = 0

    def observation(self):
        return np.full(self.observation_space.shape, self.count, self.observation_space.dtype)[()]

    def reset(self, *, seed=None, options=None):
        return self.observation(), {}

    def step(self, action):
        self.count += 1
        obs = self.bad_obs if self.count == 13 and self.bad_obs is not None else self.observation()
        return obs, self.count, self.count % 5 == 0, False, {"note": self.bad_note if self.count == 13 else 1.0}


BOX, STATES = gym.spaces.Box(0, 99, (2,), np.float64), gym.spaces.Discrete(50)
FAULTS = {
    "another shape": (Counter(BOX, np.ones(3)), "has shape (3,)", [13, 14]),
    "NaN": (Counter(BOX, np.array([1, np.nan])), "finite", [13, 14]),
    "infinity": (Counter(BOX, np.array([1, np.inf])), "finite", [13, 14]),
    "None": (Counter(BOX, [1, None]), "finite", [13, 14]),
    "no such state": (Counter(STATES, 50), "50 is not in Discrete(50)", [13, 14]),
    "half a state": (Counter(STATES, 1.5), "1.5 is not in", [13, 14]),
    "a word in info": (Counter(BOX, bad_note="none"), "one shape and kind", [13]),
    "an array in info": (Counter(BOX, bad_note=[1, 2]), "one shape and kind", [13]),
    "a broken word in info": (Counter(BOX, bad_note="\ud800"), "Unicode", [13]),
}


@pytest.mark.slow(but=["a word in info-1"])
@pytest.mark.parametrize("batch", [1, 10])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_step_costs_no_other_step_and_is_kept_as_text(tmp_path, fault, batch):
    counter, reason, left_out = FAULTS[fault]
    counter.count = 0
    env = LogWrapper(counter, tmp_path, batch=batch, info=["note"])
    with pytest.warns(LogWarning) as caught:
        for _ in range(8):
            env.reset()
            for _ in range(5):
                env.step(0)
        env.close()
    assert reason in str(caught[0].message)
    assert rewards_in(tmp_path) == [n for n in range(1, 41) if n not in left_out]
    [text_file] = tmp_path.glob("_unlogged-*.txt")
    assert [json.loads(line)["reward"] for line in text_file.read_text().splitlines()] == left_out


def test_the_reader_points_out_the_gap(tmp_path):
    env = LogWrapper(Counter(BOX, np.array([1, np.nan])), tmp_path)
    for _ in range(4):
        env.reset()
        for _ in range(5):
            env.step(0)
    with pytest.warns(LogWarning, match="can't be logged"):
        env.close()
    with pytest.warns(LogWarning):
        assert len(read_log(tmp_path)) == 18
