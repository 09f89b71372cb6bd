"""Nested callbacks, changing envs, SB3's wrappers and sb3-contrib's models."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.callbacks import CallbackList, EvalCallback, EveryNTimesteps
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecNormalize

from offpol_agents import GTD, LSTD, TD, BehaviorMismatchWarning, CoverageWarning, TileCoder, WrapperWarning
from offpol_agents.sb3 import PredictionCallback, policy_of
from offpol_gym import Prediction, PredictionSet, PredictionWrapper

from helpers.envs import cartpole, make

OBS = np.array([0.1, 0.5, 0.1, -0.5], dtype=np.float32)


def pole():
    return cartpole(PredictionSet(2, [[0.7, 0.3], [0.4, 0.6]]))


def a2c(env):
    return A2C("MlpPolicy", env, seed=0)


def callback():
    return PredictionCallback(TD, alpha=0.01, lam=0.9)


def test_sparse_features_and_a_set_of_predictions():
    tiles = TileCoder(pole().observation_space, 8, 6, bounds={1: (-3, 3), 3: (-3, 3)}, size=500)
    both = [PredictionCallback(GTD, alpha=0.02, lam=0.9, features=f) for f in (tiles, lambda obs: tiles(obs))]
    a2c(DummyVecEnv([pole] * 2)).learn(400, callback=both)
    assert both[0].learner.core.stream(1).sparse
    assert_allclose(both[0].weights, both[1].weights, atol=1e-6 * abs(both[1].weights).max())


def test_sb3s_checker_does_not_use_up_the_warning():
    env = TD(make("Collision"), 0.01)
    check_env(env)
    env.reset()
    with pytest.warns(BehaviorMismatchWarning):
        env.step(1)


@pytest.mark.parametrize(
    "nest", [lambda c: [c, c], lambda c: CallbackList([CallbackList([c])]), lambda c: EveryNTimesteps(1, c)]
)
def test_nesting_that_passes_on_every_step(nest):
    plain, nested = callback(), callback()
    a2c(pole()).learn(100, callback=[plain, *np.atleast_1d(nest(nested))])
    assert_array_equal(nested.weights, plain.weights)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
@pytest.mark.parametrize(
    "nest",
    [
        lambda c: EveryNTimesteps(10, c),
        lambda c: EveryNTimesteps(1000, c),
        lambda c: EvalCallback(pole(), callback_after_eval=c, eval_freq=50, n_eval_episodes=1, verbose=0),
        lambda c: EvalCallback(pole(), callback_on_new_best=c, eval_freq=50, n_eval_episodes=1, verbose=0),
    ],
)
def test_nesting_that_skips_steps_is_loud(nest):
    nested = callback()
    with pytest.warns(WrapperWarning, match="only 0 of the model's 100 steps.*nested"):
        a2c(pole()).learn(100, callback=nest(nested))
        assert not nested.weights.any()


def test_later_training_without_the_callback_is_no_cause_for_a_warning():
    model, first = a2c(pole()), callback()
    model.learn(20, callback=first).learn(100, reset_num_timesteps=False)
    assert first.learner.steps == 20


def test_a_model_that_gets_another_env():
    model, follower = a2c(make("Collision")), PredictionCallback(LSTD)
    model.learn(50, callback=follower)
    model.set_env(make("Collision", gamma=0.5))
    with pytest.warns(UserWarning, match="another task"):
        model.learn(50, callback=follower)
    assert follower.learner.steps == 100
    model.set_env(make("Collision", feature_seed=1))
    with pytest.raises(ValueError, match="other features"):
        model.learn(50, callback=follower)
    with pytest.raises(ValueError, match="behavior"):
        follower.learner.fixed_point()


class Mirror(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(1 - actions)

    def step_wait(self):
        return self.venv.step_wait()


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: Mirror(DummyVecEnv([pole])), "Mirror.*changes the actions"),
        (lambda: gym.wrappers.TransformReward(pole(), lambda reward: 2 * reward), "changes the reward"),
        (lambda: gym.wrappers.MaxAndSkipObservation(pole(), 2), "MaxAndSkip"),
    ],
)
def test_wrappers_between_the_predictions_and_the_model(env, message):
    with pytest.warns(UserWarning, match=message):
        a2c(env()).learn(50, callback=callback())


def test_a_dqn_that_explores_in_its_own_way():
    class Restless(DQN):
        def predict(self, observation, *more, **options):
            return np.array([self.action_space.sample()]), None

    model = Restless("MlpPolicy", pole(), learning_starts=0, exploration_fraction=0.01, train_freq=1000, seed=0)
    with pytest.warns(BehaviorMismatchWarning):
        model.learn(200, callback=PredictionCallback(TD, alpha=0))


class Bandit(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(3)

    def reset(self, **arguments):
        return np.ones(1, dtype=np.float32), {}

    def step(self, action):
        return np.ones(1, dtype=np.float32), float(action), True, False, {}


def bandit(target=(0.2, 0.0, 0.8)):
    return ActionMasker(PredictionWrapper(Bandit(), [Prediction("p", target)]), lambda env: np.array([1, 0, 1]) > 0)


@pytest.mark.slow(but=["MaskablePPO"])
@pytest.mark.parametrize("algorithm", [TRPO, QRDQN, MaskablePPO, RecurrentPPO])
def test_contrib_models_teach_the_targets_value(algorithm):
    """The value is 0.8 · 2. Taking any of these lopsided behaviours as uniform would give less than 1.2."""
    options = {"n_steps": 256, "batch_size": 1024} | ({} if algorithm is TRPO else {"n_epochs": 1})
    if algorithm is QRDQN:
        options = {"exploration_initial_eps": 0.6, "exploration_final_eps": 0.6, "train_freq": 256}
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model, follower = algorithm(policy, DummyVecEnv([bandit] * 4), seed=0, **options), PredictionCallback(LSTD)
    with torch.no_grad():
        if algorithm is QRDQN:
            model.policy.quantile_net.quantile_net[-1].bias[::3] += 5
        else:
            model.policy.action_net.bias[0] += 1.2
    model.learn(1024, callback=follower)
    assert follower.learner.steps == 1024 and follower.predict([1.0])[0] == pytest.approx(1.6, abs=0.12)


def test_a_mask_that_hides_a_targets_action():
    with pytest.warns(CoverageWarning):
        MaskablePPO("MlpPolicy", bandit([0, 1, 0]), n_steps=256, n_epochs=1).learn(256, callback=callback())


def test_models_that_have_no_policy_of():
    for model, message in (
        (RecurrentPPO("MlpLstmPolicy", pole()), "recurrent"),
        (MaskablePPO("MlpPolicy", bandit()), "masks"),
        (ARS("MlpPolicy", pole()), "got ARS"),
    ):
        with pytest.raises(ValueError, match=message):
            policy_of(model)


@pytest.mark.parametrize("algorithm", [PPO, DQN, QRDQN])
def test_policy_of_takes_batches(algorithm):
    model, batch = algorithm("MlpPolicy", pole(), seed=0), np.random.default_rng(0).normal(size=(9, 4))
    for form in (batch, batch.tolist(), torch.tensor(batch, requires_grad=True)):
        assert_allclose(policy_of(model)(form), [policy_of(model)(obs) for obs in batch], rtol=1e-5)
    assert_array_equal(policy_of(model, True)(batch).argmax(1), model.predict(batch, deterministic=True)[0])


def network(model, obs):
    return model.policy.get_distribution(torch.as_tensor(obs)[None]).distribution.probs[0].detach().numpy()


def test_policy_of_follows_every_normalizer_and_a_change_of_env():
    def keyed():
        space = gym.spaces.Dict(own=pole().observation_space)
        return gym.wrappers.TransformObservation(pole(), lambda obs: {"own": obs}, space)

    inner = VecNormalize(DummyVecEnv([pole]))
    outer = VecNormalize(vec_env.VecMonitor(inner), clip_obs=1)
    model = a2c(outer).learn(100)
    policy = policy_of(model)
    assert_allclose(policy(OBS), network(model, outer.normalize_obs(inner.normalize_obs(OBS))), rtol=1e-6)
    other = VecNormalize(DummyVecEnv([pole]))
    model.set_env(other)
    model.learn(50)
    for each in (policy, pickle.loads(pickle.dumps(policy))):
        assert_allclose(each(OBS), network(model, other.normalize_obs(OBS)), rtol=1e-6)
    with pytest.warns(WrapperWarning, match="TransformObservation"):
        model = a2c(vec_env.VecExtractDictObs(DummyVecEnv([keyed]), "own"))
        assert_allclose(policy_of(model)({"own": OBS}), network(model, OBS), rtol=1e-6)


@pytest.mark.parametrize("algorithm", [A2C, DQN])
def test_a_loaded_model_that_has_lost_its_normalizer(algorithm, tmp_path):
    envs = VecNormalize(DummyVecEnv([pole] * 8))
    model = algorithm("MlpPolicy", envs, seed=0).learn(80)
    model.save(tmp_path / "normalized")
    algorithm("MlpPolicy", pole(), seed=0).learn(80).save(tmp_path / "plain")
    policy_of(algorithm.load(tmp_path / "plain"))
    loaded = algorithm.load(tmp_path / "normalized")
    with pytest.warns(WrapperWarning, match="normalizer="):
        policy_of(loaded)
    assert_allclose(policy_of(loaded, normalizer=envs)(OBS), policy_of(model)(OBS))


@pytest.mark.parametrize(
    "env", [lambda: gym.wrappers.NormalizeObservation(pole()), lambda: Mirror(DummyVecEnv([pole]))], ids=["gym", "vec"]
)
def test_layers_that_policy_of_cannot_repeat(env):
    with pytest.warns(WrapperWarning, match="NormalizeObservation|Mirror"):
        policy_of(a2c(env()))
