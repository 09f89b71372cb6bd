import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box
from gymnasium.vector.utils import concatenate, create_empty_array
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


@pytest.mark.slow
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


@given(st.sampled_from([None, 7, 50, 10**6]), st.lists(st.floats(-1, 2), min_size=2, max_size=2))
def test_sparse_tiles_are_the_dense_ones(size, point):
    coder = TileCoder(SQUARE, 8, 5, size=size)
    x = coder.sparse(point)
    assert np.array_equal(x, coder(point)) and x.size == coder.size == (size or 200) and x.values.sum() == 8


@pytest.mark.parametrize("size", [None, 7])
def test_a_batch_is_tiled_like_its_observations(size):
    coder, points = TileCoder(SQUARE, 4, 3, size=size), np.random.default_rng(0).uniform(-1, 2, (50, 2))
    assert np.array_equal([np.asarray(x) for x in coder.sparse_batch(points)], [coder(point) for point in points])
    assert coder.sparse_batch([]) == []
    for bad in (points[0], points[:, :1], [[0, np.nan]]):
        with pytest.raises(ValueError, match="observation"):
            coder.sparse_batch(bad)


def test_hashing_is_splitmix64_of_the_tiles_coordinates():
    """Worked in Python's own integers, so it is the same on every machine and run."""

    def mix(n):
        n = (n ^ n >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        n = (n ^ n >> 27) * 0x94D049BB133111EB % 2**64
        return n ^ n >> 31

    assert mix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # SplitMix64's first output from seed 0
    coder = TileCoder(SQUARE, 1, 100, size=1009)
    assert coder.sparse([0.255, 0.705]).indices.tolist() == [mix((25 * mix(1) + 70 * mix(2) + mix(3)) % 2**64) % 1009]


def test_hashed_tiles_collide_only_by_chance():
    coder, size = TileCoder(Box(0, 1, (40,)), 16, 50, size=4096), 4096  # 50⁴⁰ tiles overflow any integer type
    points = np.random.default_rng(0).random((256, 40))
    used = np.count_nonzero(sum(map(coder, points)))
    assert used == pytest.approx(size * (1 - np.exp(-1)), abs=80)  # 4,096 balls in as many bins, ± 4 deviations
    with pytest.raises(ValueError, match="size="):
        TileCoder(Box(0, 1, (40,)), 16, 50)


def test_a_subclass_keeps_its_own_features():
    class WithBias(TileCoder):
        def __init__(self):
            super().__init__(SQUARE, 4, 6)
            self.size += 1

        def __call__(self, obs):
            x = super().__call__(obs)
            x[-1] = 3
            return x

    coder = WithBias()
    learner = Learner(TD, alpha=1, features=coder)
    learner.update([0.2, 0.7], None, cumulants=1, discounts=0, target_probs=1, behavior_prob=1, terminated=True)
    assert learner.weights[0, -1] == 3 and learner.predict([0.2, 0.7]) == 4 + 9
    assert np.array_equal(coder.sparse([0.2, 0.7]), coder([0.2, 0.7]))


SPACES = [
    spaces.Discrete(3, start=-1),
    Box(0, 1, ()),
    Box(0, 1, (3,)),
    Box(0, 1, (3, 3)),
    spaces.MultiBinary(3),
    spaces.MultiDiscrete([2, 3, 4]),
    spaces.Tuple([spaces.Discrete(4)] * 3),
    spaces.Tuple([Box(0, 1, (3,)), spaces.Discrete(4), spaces.Tuple([spaces.Discrete(2)] * 3)]),
    spaces.Dict(a=spaces.Discrete(3), b=spaces.Dict(c=Box(0, 1, (3,)))),
    spaces.Text(3, min_length=3),
    spaces.OneOf([spaces.Discrete(2), Box(0, 1, (2,))]),
    spaces.Sequence(Box(0, 1, (2,))),
    spaces.Graph(Box(0, 1, (2,)), None),
]


class Sampling(gym.Env):
    action_space = spaces.Discrete(1)

    def __init__(self, space):
        self.observation_space = space


def summing(space):
    """A learner whose one prediction is the sum of an observation's numbers."""

    def total(obs):
        flat = spaces.flatten(space, obs)
        flat = flat.nodes if isinstance(space, spaces.Graph) else flat
        return [np.ravel(flat) @ np.arange(1, np.size(flat) + 1)]

    env = TD(PredictionWrapper(Sampling(space), [Prediction("p", [1])]), 0, features=total, initial_weights=[1])
    env.learner.update(*[space.sample()] * 2, cumulants=0, discounts=0, target_probs=1, behavior_prob=1)
    return env, total


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_batches_of_every_space(space, count):
    space.seed(0)
    (env, total), batch = summing(space), [space.sample() for _ in range(count)]
    stacked = concatenate(space, batch, create_empty_array(space, count))
    assert env.predict(batch[0]).tolist() == total(batch[0])
    for form in (batch, tuple(batch), stacked):
        assert env.predict(form).tolist() == [total(obs) for obs in batch]
    assert isinstance(space, spaces.Sequence) or env.predict([]).shape == (0, 1)


def test_batches_as_pandas_and_pytorch_give_them():
    import pandas as pd
    import torch

    rows = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0]])
    for space in (Box(0, 1, (3,), np.float64), spaces.Tuple([spaces.Discrete(2)] * 3)):
        env, total = summing(space)
        for form in (rows, pd.DataFrame(rows, columns=[2, 1, 0]), torch.tensor(rows)):
            assert env.predict(form).tolist() == [total(row) for row in rows]
    lake = TD(PredictionWrapper(gym.make("FrozenLake-v1"), [Prediction("p", [0.25] * 4)]), 0, initial_weights=range(16))
    for form in (range(3, 5), pd.Series([3.0, 4.0], index=[1, 0]), torch.tensor([3, 4])):
        assert lake.predict(form).tolist() == [[3], [4]]


def test_a_learner_with_no_env_knows_a_batch_by_its_tile_coder():
    coder, points = TileCoder(SQUARE, 4, 6), np.random.default_rng(0).random((2, 2))
    learner = Learner(TD, alpha=0, features=coder, initial_weights=np.arange(coder.size))
    learner.update(*points, cumulants=0, discounts=0, target_probs=1, behavior_prob=1)
    assert learner.predict(points).tolist() == [[coder(point) @ np.arange(coder.size)] for point in points]
