import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from offpol_agents import ETD, TD, BehaviorMismatchWarning, CoverageWarning, Learner
from offpol_agents.sb3 import PredictionCallback, policy_of
from offpol_gym import Prediction, PredictionWrapper, task_from_toy_text

from helpers.envs import NAMES, cartpole, lake, make

GIVEN = {"alpha": 0.01, "lam": 0.8}
every_algorithm = pytest.mark.parametrize("algorithm", [PPO, A2C, DQN])


def build(algorithm, env, **kwargs):
    own = {PPO: {"n_steps": 64, "n_epochs": 2}, A2C: {}, DQN: {"learning_starts": 50, "exploration_fraction": 0.8}}
    return algorithm("MlpPolicy", env, seed=0, **own[algorithm] | kwargs)


def short_cartpole():
    predictions = [Prediction("mostly left", [0.7, 0.3]), Prediction("right", [0, 1], discount=0.5)]
    return cartpole(*predictions, max_episode_steps=15)


@pytest.mark.parametrize("name", NAMES)
def test_check_env(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(name))


class Witness(gym.Wrapper):
    """Learns inside the env, asking the model for its probabilities just before each step."""

    model = None

    def __init__(self, env, learner, stream=0):
        super().__init__(env)
        self.feed, self.stream, self.endings = learner, stream, set()

    def reset(self, **kwargs):
        self.obs, info = self.env.reset(**kwargs)
        self.feed.reset(self.stream)
        return self.obs, info

    def probability(self, action):
        model = self.model
        tensor = torch.as_tensor(model._last_obs)
        with torch.no_grad():
            if not isinstance(model, DQN):
                return np.exp(model.policy.get_distribution(tensor).distribution.logits[self.stream, action].item())
            if model.num_timesteps < model.learning_starts:
                return 0.5
            greedy = model.q_net(tensor)[self.stream].argmax().item()
            return model.exploration_rate / 2 + (1 - model.exploration_rate) * (action == greedy)

    def step(self, action):
        b = self.probability(action)
        result = obs, _, terminated, truncated, info = self.env.step(action)
        numbers = {key: info[key] for key in ("cumulants", "discounts", "target_probs")}
        self.feed.update(self.obs, obs, **numbers, behavior_prob=b, terminated=terminated, stream=self.stream)
        self.obs = obs
        self.endings.add((terminated, truncated))
        return result


def witnessed(algorithm, copies=1, wrap=lambda envs: envs, **kwargs):
    learner = Learner(ETD, **GIVEN)
    envs = DummyVecEnv([lambda i=i: Witness(short_cartpole(), learner, i) for i in range(copies)])
    model = build(algorithm, wrap(envs), **kwargs)
    for env in envs.envs:
        env.model = model
    return model, learner


WRAPPERS = {
    "bare": lambda envs: envs,
    "normalized": lambda envs: VecNormalize(envs, clip_obs=0.5),
    "stacked": lambda envs: VecNormalize(VecFrameStack(envs, 3)),
}


@pytest.mark.slow(but=["2-normalized-DQN"])
@every_algorithm
@pytest.mark.filterwarnings("ignore::offpol_agents.ImpossiblePredictionWarning")  # raw observations are poor features
@pytest.mark.parametrize(("copies", "wrap"), [(1, "bare"), (3, "bare"), (2, "normalized"), (1, "stacked")])
def test_the_callback_learns_from_the_real_steps_and_probabilities(algorithm, copies, wrap):
    model, witness = witnessed(algorithm, copies, WRAPPERS[wrap])
    callback = PredictionCallback(ETD, **GIVEN)
    for reset in (True, False, True):
        model.learn(300, callback=callback, reset_num_timesteps=reset)
        assert callback.learner.steps == witness.steps
        assert_allclose(callback.weights, witness.weights, rtol=1e-12)
    assert {(True, False), (False, True)} <= model.get_env().unwrapped.envs[0].endings


def test_one_env_gives_exactly_the_wrappers_weights():
    inner = ETD(make("RandomWalk", max_episode_steps=5), **GIVEN)
    callback = PredictionCallback(ETD, **GIVEN)
    build(DQN, inner, learning_starts=10**6).learn(500, callback=callback)  # uniform, as the env's behaviour is
    assert_array_equal(callback.weights, inner.weights)
    assert callback.value_error() == inner.value_error()


@pytest.mark.filterwarnings("error::offpol_agents.CoverageWarning")
def test_dqn_with_no_warm_up_is_greedy_on_its_first_step():
    model, witness = witnessed(DQN, learning_starts=0)
    model.learn(100, callback=(callback := PredictionCallback(ETD, **GIVEN)))
    assert_allclose(callback.weights, witness.weights, rtol=1e-12)


class Stop(BaseCallback):
    def _on_step(self):
        return self.n_calls < 70


@every_algorithm
def test_resuming_after_another_callback_stopped_training(algorithm):
    model, witness = witnessed(algorithm)
    callback = PredictionCallback(ETD, **GIVEN)
    model.learn(1000, callback=[Stop(), callback])
    model.learn(100, callback=callback, reset_num_timesteps=False)
    assert_allclose(callback.weights, witness.weights, rtol=1e-12)


def test_the_weights_are_current_at_every_step():
    model, witness = witnessed(PPO)
    callback = PredictionCallback(ETD, **GIVEN)

    class Reader(BaseCallback):
        def _on_step(self):
            assert_allclose(callback.weights, witness.weights, rtol=1e-12)
            return True

    model.learn(64, callback=[callback, Reader()])


def test_save_and_load_between_two_learns(tmp_path):
    model, witness = witnessed(A2C, 2)
    first, second = PredictionCallback(ETD, **GIVEN), PredictionCallback(ETD, **GIVEN)
    model.learn(110, callback=first)
    first.save(tmp_path / "saved.npz")
    second.load(tmp_path / "saved.npz")
    assert_array_equal(second.predict(np.ones(4)), first.predict(np.ones(4)))
    model.learn(110, callback=second, reset_num_timesteps=False)
    assert_allclose(second.weights, witness.weights, rtol=1e-12)
    with pytest.raises(ValueError, match="saved by ETD"):
        PredictionCallback(TD, **GIVEN).load(tmp_path / "saved.npz")


def test_a_loaded_callback_predicts_before_it_has_an_env(tmp_path):
    shifted = gym.wrappers.TransformObservation(lake(), lambda obs: obs + 1, gym.spaces.Discrete(16, start=1))
    TD(shifted, 0.1, initial_weights=np.arange(16)).save(tmp_path / "saved.npz")
    callback = PredictionCallback(TD, alpha=0.1)
    callback.load(tmp_path / "saved.npz")
    assert callback.predict(5).tolist() == [4]
    assert_array_equal(callback.predict(np.arange(1, 17)), np.arange(16)[:, None])


def test_a_callback_moves_to_another_model_with_its_weights():
    callback = PredictionCallback(TD, alpha=lambda step: 0.01 * (step < 100))
    build(A2C, short_cartpole()).learn(100, callback=callback)
    before = callback.weights
    build(A2C, short_cartpole()).learn(100, callback=callback)
    assert callback.learner.steps == 200
    assert_array_equal(callback.weights, before)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
def test_steps_that_an_evaluation_interrupts_are_left_out():
    model, callback = build(A2C, short_cartpole()), PredictionCallback(TD, alpha=0.01)
    model.learn(100, callback=[EvalCallback(model.get_env(), eval_freq=40, n_eval_episodes=1, verbose=0), callback])
    assert callback.learner.steps == 98


def test_subprocess_envs_match_dummy_ones():
    callbacks = []
    for kind, options in ((DummyVecEnv, None), (SubprocVecEnv, {"start_method": "fork"})):
        made = make_vec_env(
            "OffPolicy/Collision-v0", 2, env_kwargs={"max_episode_steps": 2}, vec_env_cls=kind, vec_env_kwargs=options
        )
        callbacks.append(PredictionCallback(ETD, initial_weights=np.ones(6), **GIVEN))
        build(PPO, VecNormalize(made)).learn(256, callback=callbacks[-1])
        made.close()
    assert callbacks[1].learner.steps == 256
    assert_array_equal(*(callback.weights for callback in callbacks))
    assert callbacks[0].value_error() == callbacks[1].value_error()


@pytest.mark.slow(but=["DQN"])
@every_algorithm
def test_training_is_unchanged(algorithm):
    models = [
        build(algorithm, VecNormalize(DummyVecEnv([short_cartpole] * 2))).learn(500, callback=callback)
        for callback in (None, PredictionCallback(ETD, **GIVEN))
    ]
    assert_array_equal(*(model.policy.parameters_to_vector() for model in models))


@pytest.mark.slow
@every_algorithm
def test_frozen_lake_values_need_the_real_behavior(algorithm):
    """Each model starts out favouring action 1, which the uniform assumption then counts too often."""
    own = {
        PPO: {"n_steps": 256},
        A2C: {"n_steps": 64},
        DQN: {"exploration_initial_eps": 0.5, "exploration_final_eps": 0.5, "train_freq": 64},
    }

    def small():
        return gym.make("FrozenLake-v1", desc=["SFF", "FFH", "HFG"])

    target = [0.1, 0.15, 0.15, 0.6]
    envs = DummyVecEnv([lambda: PredictionWrapper(small(), [Prediction("return", target)])] * 16)
    model = build(algorithm, envs, learning_rate=1e-5, **own[algorithm])
    with torch.no_grad():
        (model.q_net.q_net[-1] if algorithm is DQN else model.policy.action_net).bias[1] += 1.7

    def alpha(step):
        return 0.02 / (1 + step / 4000)

    right, wrong = PredictionCallback(TD, alpha=alpha), PredictionCallback(TD, alpha=alpha, behavior=[0.25] * 4)
    with pytest.warns(BehaviorMismatchWarning):
        model.learn(80_000, callback=[right, wrong])
    exact = task_from_toy_text(small(), target).true_values
    errors = [np.sqrt(np.mean((callback.weights - exact) ** 2)) for callback in (right, wrong)]
    print(f"RMS error {errors[0]:.4f} with the real behaviour, and {errors[1]:.4f} with a uniform one")
    assert errors[0] < 0.015 and errors[1] > 3 * errors[0]


def test_logging(tmp_path):
    model, callback = build(PPO, make("FourRooms")), PredictionCallback(TD, alpha=0.01, initial_weights=np.ones(16))
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(512, callback=callback)
    model.logger.close()  # or its ResourceWarning lands among a later test's warnings
    row = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True, deletechars="")[-1]
    assert row["offpol/value_error"] == pytest.approx(callback.value_error())
    assert row["offpol/rho_mean"] == pytest.approx(1, abs=0.2)
    assert row["offpol/rho_max"] > 3 and row["offpol/td_error"] > 0


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_behavior_that_stops_exploring_is_noticed(algorithm):
    model = build(
        algorithm, lake(), **{"exploration_fraction": 0.1, "exploration_final_eps": 0} if algorithm is DQN else {}
    )
    if algorithm is PPO:
        with torch.no_grad():
            model.policy.action_net.bias[0] += 12
    with pytest.warns(CoverageWarning, match="'return'") as caught:
        model.learn(400, callback=PredictionCallback(TD, alpha=0.01))
    assert len(caught) == 1


@pytest.mark.slow(but=["DQN"])
@every_algorithm
def test_policy_of_gives_the_frequencies_of_predict(algorithm):
    envs = VecNormalize(DummyVecEnv([short_cartpole]))
    model = build(
        algorithm, envs, learning_rate=3e-3, **{"exploration_final_eps": 0.4} if algorithm is DQN else {}
    ).learn(300)
    obs = np.array([0.01, 0.1, 0.02, -0.3], dtype=np.float32)
    seen = envs.normalize_obs(obs)
    frequency = np.mean([model.predict(seen)[0] for _ in range(2000)])
    policy = policy_of(model)
    assert policy(obs)[1] == pytest.approx(frequency, abs=0.04)
    assert policy_of(model, deterministic=True)(obs)[model.predict(seen, deterministic=True)[0]] == 1
    for twin in (copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert_array_equal(twin(obs), policy(obs))


def test_refusals():
    with pytest.raises(ValueError, match="alpha"):
        PredictionCallback(TD, alpha=-1)
    with pytest.raises(ValueError, match="info contract"):
        build(A2C, "Pendulum-v1").learn(10, callback=PredictionCallback(TD, alpha=0.1))
    with pytest.raises(ValueError, match="info contract"):
        build(A2C, "CartPole-v1").learn(10, callback=PredictionCallback(TD, alpha=0.1))
    with pytest.raises(ValueError, match="stacks frames"):
        policy_of(build(A2C, VecFrameStack(DummyVecEnv([short_cartpole]), 2)))
