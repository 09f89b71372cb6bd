import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st

from offpol_agents import TD, Learner, TileCoder, run
from offpol_gym import Prediction, PredictionWrapper

SQUARE = Box(0, 1, (2,))


@given(st.integers(1, 9), st.integers(1, 6), st.lists(st.floats(-2, 3), min_size=2, max_size=2))
def test_one_tile_is_active_in_each_tiling(tilings, tiles, point):
    assert TileCoder(SQUARE, tilings, tiles)(point).reshape(tilings, tiles**2).sum(1).tolist() == [1] * tilings


def test_one_tiling_is_an_even_grid():
    coder = TileCoder(Box(0, 4, (1,)), 1, 4)
    assert [coder([x]).argmax() for x in (-1, 0.9, 1.1, 2.5, 3.1, 4, 9)] == [0, 0, 1, 2, 3, 3, 3]


def test_generalisation_is_not_smeared_along_the_diagonal():
    coder, points = TileCoder(SQUARE, 16, 5), np.random.default_rng(0).uniform(0.3, 0.7, (500, 2))
    along, across = (
        np.mean([(coder(p) @ coder(p + step)) ** 2 for p in points]) for step in ([0.12, 0.12], [0.12, -0.12])
    )
    assert 0.6 < along / across < 1.6  # equal offsets would share half the tiles one way and none the other


def test_unbounded_dimensions_need_bounds():
    space = gym.make("CartPole-v1").observation_space
    with pytest.raises(ValueError, match=r"dimension 3 .* bounds="):
        TileCoder(space, 4, 4, bounds={1: (-3, 3)})
    coder = TileCoder(space, 4, [1, 2, 3, 4], bounds=[None, (-3, 3), None, (-3, 3)])
    assert coder.size == 96
    with pytest.raises(ValueError, match="4 finite numbers"):
        coder([0, np.nan, 0, 0])


def test_other_spaces():
    env = PredictionWrapper(gym.make("Blackjack-v1"), [Prediction("stick", [1, 0])])
    with pytest.raises(ValueError, match="need features="):
        TD(env, 0.1)
    with pytest.raises(ValueError, match="features= must be a vector"):
        TD(env, 0.1, features=lambda obs: np.ones((2, 2))).reset()
    lake = TD(
        PredictionWrapper(gym.make("FrozenLake-v1"), [Prediction("p", [0.25] * 4)]), 0.1, initial_weights=range(16)
    )
    assert (lake.reset()[0], lake.predict(7).tolist()) == (0, [7])


def test_a_state_number_is_not_taken_for_a_feature():
    with pytest.raises(ValueError, match="is an index"):
        Learner(TD, alpha=0.1).update(3, 4, cumulants=1, discounts=0.9, target_probs=1, behavior_prob=1)


def test_cartpole_predictions_agree_with_rollouts():
    """How soon would the pole fall if always pushed left? Learned from random play."""
    falls = Prediction("left", [1, 0], cumulant=lambda step: step.terminated, discount=0.9)
    env = PredictionWrapper(gym.make("CartPole-v1"), [falls])
    tiles = TileCoder(env.observation_space, 16, [1, 1, 6, 6], bounds={1: (-3, 3), 2: (-0.21, 0.21), 3: (-2, 2)})
    learner = TD(env, alpha=lambda step: 0.3 / 16 / (1 + step / 30_000), features=tiles)
    run(learner, 150_000, seed=0)

    live, rollout, rng = gym.make("CartPole-v1"), gym.make("CartPole-v1").unwrapped, np.random.default_rng(1)
    learned, returns, (obs, _) = [], [], live.reset(seed=1)
    for _ in range(2000):
        rollout.reset()
        rollout.state, value = live.unwrapped.state, 1.0
        while not rollout.step(0)[2]:
            value *= 0.9
        learned.append(learner.predict(obs)[0])
        returns.append(value)
        obs, _, terminated, _, _ = live.step(rng.integers(2))
        if terminated:
            obs, _ = live.reset()
    error = np.sqrt(np.mean(np.subtract(learned, returns) ** 2))
    print(f"RMS error {error:.3f}; the returns' standard deviation is {np.std(returns):.3f}")
    assert error < np.std(returns) / 3
