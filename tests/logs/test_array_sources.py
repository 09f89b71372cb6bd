"""Box, MultiDiscrete and MultiBinary actions, logged from envs, replay buffers and Minari."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.spaces import Box, MultiBinary, MultiDiscrete
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise

import offpol_agents as agents
from offpol_agents import BehaviorMismatchWarning, LogWrapper, minari_collector, read_log, record
from offpol_agents.cli import main
from offpol_gym import Bernoulli, Gaussian, MultiCategorical, Prediction, PredictionWrapper
from offpol_gym.distributions import Actions, uniform

from helpers.logs import assert_same, whole

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is (not provided|set to None)", "ignore:env_spec is")
SKEWED = Box(np.float32([-3, 0.3]), np.float32([0.001, 0.9]))
BEHAVIORS = [
    (SKEWED, Gaussian([-1, 0.5], [2, 0.2])),
    (Box(0, 1, (2, 3)), None),
    (MultiDiscrete([2, 3], start=[4, -1]), MultiCategorical([[0.4, 0.6], [0.2, 0.3, 0.5]])),
    (MultiBinary(3), Bernoulli([0.2, 0.5, 0.7])),
]
EACH_KIND = pytest.mark.parametrize(("space", "behavior"), BEHAVIORS, ids=["clipped", "uniform", "choices", "bits"])


class Sink(gym.Env):
    """Keeps the actions that it gets, and then overwrites them."""

    observation_space = Box(-1, 1, (1,))

    def __init__(self, space):
        self.action_space, self.got = space, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.got.append(np.array(action))
        action[...] = 0
        return self.np_random.uniform(-1, 1, 1).astype(np.float32), 1.0, len(self.got) % 10 == 0, False, {}


def play(env, steps, act):
    env.reset(seed=0)
    for _ in range(steps):
        if env.step(act())[2]:
            env.reset()


def test_record_gives_densities_inside_and_masses_on_the_bounds():
    piece = whole(record(Sink(SKEWED), 300, behavior=lambda obs: Gaussian([obs[0] - 1, 0.5], [2, 0.1])))
    normal = stats.norm(np.column_stack([piece.obs[:, 0] - 1, np.full(300, 0.5)]), [2, 0.1])
    low, high = piece.actions == SKEWED.low, piece.actions == SKEWED.high
    each = np.select([low, high], [normal.cdf(SKEWED.low), normal.sf(SKEWED.high)], normal.pdf(piece.actions))
    assert_allclose(piece.behavior_probs, each.prod(1), rtol=1e-10)
    assert low.any() and high.any() and piece.behavior_probs.max() > 1


def test_record_gives_joint_probabilities():
    piece = whole(record(Sink(BEHAVIORS[2][0]), 50, behavior=BEHAVIORS[2][1]))
    first, second = (piece.actions - [4, -1]).T
    assert_allclose(piece.behavior_probs, np.array([0.4, 0.6])[first] * np.array([0.2, 0.3, 0.5])[second])


@pytest.mark.parametrize(("space", "expected"), [(SKEWED, 1 / (3.001 * 0.6)), (MultiBinary(3), 1 / 8)])
def test_the_default_behavior_is_uniform(space, expected):
    assert_allclose(whole(record(Sink(space), 20)).behavior_probs, expected, rtol=1e-6)


@EACH_KIND
def test_record_takes_the_steps_that_run_takes(space, behavior):
    def copied(env):
        return gym.wrappers.TransformAction(env, np.copy, space)

    shown, logged = (
        PredictionWrapper(copied(Sink(space)), Prediction("p", behavior or uniform(Actions(space))), behavior)
        for _ in "ab"
    )
    agents.run(agents.TD(shown, alpha=0.0, features=lambda obs: obs), 25, seed=3)
    assert_array_equal(whole(record(logged, 25, seed=3)).actions, shown.unwrapped.got)


@pytest.mark.slow(but=["uniform"])
@EACH_KIND
def test_the_wrapper_and_minari_hold_what_record_returns(space, behavior, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    stated = behavior or Gaussian(0.5, 1)
    collector = minari_collector(Sink(space), stated)
    with LogWrapper(collector, tmp_path / "log", stated, batch=16) as env:
        log = record(env, 25, behavior=stated)
        dataset = collector.create_dataset("sink-v0")
    assert_array_equal(whole(log).actions, env.unwrapped.got)
    for source in (tmp_path / "log", dataset, tmp_path / "sink-v0"):
        assert_same(found := read_log(source), log)
        assert found.action_space == space


def test_other_peoples_datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = record(env := minari.DataCollector(gym.make("Pendulum-v1")), 20)
    assert_same(found := read_log(dataset := env.create_dataset("plain-v0")), log, but=["behavior_probs"])
    assert found.continuous_actions and not found.has_probabilities
    with pytest.raises(ValueError, match="has its own spaces"):
        read_log(dataset, action_space=SKEWED)


@EACH_KIND
def test_actions_that_do_not_follow_the_stated_behavior(space, behavior, tmp_path):
    space.seed(0)
    with pytest.warns(BehaviorMismatchWarning, match="log's probabilities are wrong"):
        play(LogWrapper(Sink(space), tmp_path, behavior or Gaussian(0.5, 1)), 1000, space.sample)


def test_a_bound_with_no_mass_is_rounding_only_if_it_is_rare(tmp_path):
    inner = gym.wrappers.TransformAction(Sink(Box(0, 4)), np.copy, Box(0, 4))
    env = LogWrapper(PredictionWrapper(inner, Prediction("p", Gaussian(2, 1))), tmp_path)
    play(env, 1, lambda: np.float32([4]))
    env.flush()
    piece = whole(read_log(tmp_path))
    assert 3.9999 < piece.actions.item() < 4 and piece.behavior_probs.item() == pytest.approx(1 / 4)
    with pytest.warns(BehaviorMismatchWarning):
        play(env, 2, lambda: np.float32([4]))


@pytest.mark.parametrize(
    ("space", "behavior", "message"),
    [
        (Box(-np.inf, np.inf), None, "unbounded.*behavior="),
        (SKEWED, lambda obs: np.array([-1, 0.5]), "deterministic"),
        (Box(-1, 1, (200,)), Gaussian(0, 1e-3), "overflows float64"),
        (Box(-1000, 1000, (200,)), None, "underflows float64"),
        (MultiBinary(1100), None, "underflows float64"),
    ],
)
def test_what_record_refuses(space, behavior, message):
    with pytest.raises(ValueError, match=message):
        record(Sink(space), 1, behavior=behavior)


def test_the_wrapper_refuses_an_action_before_the_env_gets_it(tmp_path):
    with pytest.raises(ValueError, match="Clip it"):
        play(env := LogWrapper(Sink(SKEWED), tmp_path), 1, lambda: np.float32([1, 0.5]))
    with pytest.raises(ValueError, match="probability of 0"):
        play(LogWrapper(Sink(MultiBinary(1)), tmp_path, Bernoulli([0])), 1, lambda: np.ones(1))
    assert not env.unwrapped.got


def test_the_command_records_a_box(tmp_path):
    main(["record", "Pendulum-v1", "--steps", "20", "--out", str(tmp_path / "log.csv")])
    assert_same(read_log(tmp_path / "log.csv"), record(gym.make("Pendulum-v1"), 20))


@pytest.mark.slow(but=["TD3"])
@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_a_replay_buffer_gives_the_actions_that_the_env_got(algorithm):
    env, noise = Sink(SKEWED), NormalActionNoise(np.zeros(2), np.ones(2))
    small = {"buffer_size": 100, "learning_starts": 20, "gradient_steps": 0, "policy_kwargs": {"net_arch": [4]}}
    log = read_log(algorithm("MlpPolicy", env, action_noise=noise, seed=0, **small).learn(60).replay_buffer)
    actions, got = whole(log).actions, np.array(env.got)
    assert log.action_space == SKEWED and not log.has_probabilities
    assert_allclose(actions, got, rtol=0, atol=3e-7)
    for bound in (SKEWED.low, SKEWED.high):
        assert_array_equal(actions == bound, abs(got - bound) < 3e-7)
        assert (actions == bound).any(0).all()
    assert (got[:, 0] != SKEWED.high[0]).all()  # the library's own unscaling misses this bound


def test_buffers_that_were_filled_by_hand():
    def filled(space, action):
        buffer = ReplayBuffer(4, Sink.observation_space, space)
        buffer.add(np.zeros(1), np.zeros(1), np.array([action]), np.ones(1), np.zeros(1), [{}])
        return buffer

    assert whole(read_log(filled(MultiDiscrete([2, 3]), [1, 2]))).actions.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match=r"row 0.*from -1 to 1"):
        read_log(filled(SKEWED, [-2, 0.5]))
    with pytest.raises(ValueError, match="has no bounds"):
        read_log(filled(Box(-np.inf, np.inf), [0.5]))
