"""How Stable-Baselines3's models really draw actions that are not Discrete."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, MultiBinary, MultiDiscrete
from numpy.testing import assert_allclose, assert_array_equal
from sb3_contrib import TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from scipy import stats
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise, VectorizedActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from offpol_agents import (
    LSTD,
    TD,
    BehaviorMismatchWarning,
    CoverageWarning,
    Learner,
    TileCoder,
    VarianceWarning,
    WrapperWarning,
    read_log,
)
from offpol_agents.sb3 import LogCallback, PredictionCallback, policy_of
from offpol_gym import Bernoulli, Gaussian, Prediction, PredictionWrapper

from helpers.array_actions import BOX, HIGH, LOW, OneStep, Spy, assert_mean, clipped_value, constant, one_step, pay
from helpers.envs import pendulum

COPIES, STEPS = 16, 4096
CLIPPED = [0.7, 2.0], [0.5, 1.5]  # over half of its actions have a number on a bound
INSIDE = [0.3, 3.0], [0.17, 0.55]


def normal_noise(sigma=0.8):
    return NormalActionNoise(np.array([0.1, -0.2]), sigma * np.array([1.0, 1.2]))


def build(algorithm, env, **kwargs):
    own = {"policy_kwargs": {"net_arch": [8]}}
    if algorithm in (PPO, TRPO, RecurrentPPO):
        own |= {"n_steps": 32, "batch_size": 32} | ({} if algorithm is TRPO else {"n_epochs": 1})
    elif algorithm is not A2C:
        own |= {"learning_starts": 0, "train_freq": 16, "batch_size": 16, "buffer_size": 10_000}
    if algorithm in (TD3, DDPG):
        own["action_noise"] = normal_noise()
    return algorithm("MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy", env, seed=0, **own | kwargs)


def copies(target, space=BOX, count=COPIES):
    return DummyVecEnv([lambda: one_step(target, space)] * count)


def spread_out(model):
    """So that the model covers the box, and many of its actions lie on the bounds."""
    with torch.no_grad():
        if hasattr(model.policy, "log_std"):
            model.policy.action_net.bias[:] = torch.tensor([0.5, 2.5])
            model.policy.log_std[:] = torch.tensor([0.8, 2.0]).log()
        elif hasattr(model.actor, "log_std"):
            model.actor.log_std.bias[:] = 1.6
    return model


class Actions(BaseCallback):
    def __init__(self):
        super().__init__()
        self.taken = []

    def _on_step(self):
        self.taken += list(self.locals.get("clipped_actions", self.locals["actions"]))
        return True

    @property
    def on_bounds(self):
        return (np.isclose(self.taken, LOW, 0, 1e-5) | np.isclose(self.taken, HIGH, 0, 1e-5)).any(1).mean()


def check_estimate(model, target, monkeypatch, steps=STEPS, widest=0.15):
    spy, callback, actions = Spy(monkeypatch), PredictionCallback(LSTD, features=constant), Actions()
    model.learn(steps, callback=[callback, actions])
    truth = clipped_value(*target)
    assert len(spy.rho) >= steps
    assert_mean(spy.rho, 1, widest)
    assert_mean(spy.rho * (spy.cumulants - truth), 0, widest)
    assert callback.weights.item() == pytest.approx(np.average(spy.cumulants, weights=spy.rho))
    return actions


@pytest.mark.slow(but=["A2C"])
@pytest.mark.parametrize("algorithm", [PPO, A2C, TD3, DDPG, TRPO])
def test_the_estimate_is_the_integral_with_many_actions_on_the_bounds(algorithm, monkeypatch):
    model = spread_out(build(algorithm, copies(Gaussian(*CLIPPED)), **{"learning_rate": 1e-4}))
    assert check_estimate(model, CLIPPED, monkeypatch).on_bounds > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SAC, TQC])
def test_a_saturated_tanh_is_on_the_bound(algorithm, monkeypatch):
    model = spread_out(build(algorithm, copies(Gaussian(*CLIPPED))))
    assert check_estimate(model, CLIPPED, monkeypatch, 2 * STEPS, widest=0.2).on_bounds > 0.3


@pytest.mark.slow(but=["1000000"])
@pytest.mark.parametrize("learning_starts", [0, STEPS // 2, 10**6])
def test_sac_and_its_uniform_warm_up(learning_starts, monkeypatch):
    check_estimate(build(SAC, copies(Gaussian(*INSIDE)), learning_starts=learning_starts), INSIDE, monkeypatch)


@pytest.mark.slow
def test_an_actor_with_batch_normalization(monkeypatch):
    check_estimate(build(CrossQ, copies(Gaussian(*INSIDE))), INSIDE, monkeypatch)


@pytest.mark.slow
def test_td3_adds_its_noise_to_the_warm_up_too(monkeypatch):
    model = build(TD3, copies(Gaussian(*CLIPPED)), learning_starts=10**6, action_noise=normal_noise(0.5))
    assert check_estimate(model, CLIPPED, monkeypatch).on_bounds > 0.3


@pytest.mark.parametrize("count", [1, 3])
def test_the_warm_up_ends_on_the_right_step(count, monkeypatch):
    spy, actions = Spy(monkeypatch), Actions()
    model = build(SAC, copies(Gaussian(*INSIDE), count=count), learning_starts=7)
    model.learn(12, callback=[PredictionCallback(TD, alpha=0.01), actions])
    under_uniform = stats.norm.pdf(actions.taken, *INSIDE).prod(1) * (HIGH - LOW).prod()
    uniform_steps = -(-7 // count) * count
    assert np.isclose(spy.rho, under_uniform, 1e-4, 0).tolist() == [i < uniform_steps for i in range(len(spy.rho))]


@pytest.mark.slow
def test_each_copy_may_have_noise_of_its_own(monkeypatch):
    noise = VectorizedActionNoise(normal_noise(), COPIES)
    noise.noises = [normal_noise(0.6 + 0.1 * copy) for copy in range(COPIES)]
    check_estimate(build(TD3, copies(Gaussian(*CLIPPED)), action_noise=noise), CLIPPED, monkeypatch)


@pytest.mark.slow
def test_rescaling_that_misses_the_bound_by_rounding(monkeypatch):
    low, high = np.float32([-1000.0, -1000.0]), np.float32([0.1, 0.2])
    assert (low + (high - low) != high).all()
    spy, target = Spy(monkeypatch), Gaussian(-300.0, 400.0)
    build(TD3, copies(target, Box(low, high))).learn(STEPS, callback=PredictionCallback(LSTD, features=constant))
    assert_mean(spy.rho, 1, widest=0.1)


@pytest.mark.slow(but=["TD3"])
@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
def test_a_log_has_the_densities_and_masses(algorithm, tmp_path):
    spread_out(build(algorithm, DummyVecEnv([OneStep] * COPIES))).learn(STEPS, callback=LogCallback(tmp_path / "log"))
    [piece] = read_log(tmp_path / "log").pieces()
    target, taken = stats.norm(*CLIPPED), piece.actions
    weights = np.where(taken == LOW, target.cdf(LOW), np.where(taken == HIGH, target.sf(HIGH), target.pdf(taken)))
    rho = weights.prod(1) / piece.behavior_probs
    assert_mean(rho, 1, widest=0.25)
    assert_mean(rho * (piece.rewards - clipped_value(*CLIPPED)), 0, widest=0.25)


def test_a_recurrent_model(monkeypatch):
    model = build(
        RecurrentPPO, copies(Gaussian(*CLIPPED)), policy_kwargs={"net_arch": [4], "lstm_hidden_size": 4}, batch_size=512
    )
    check_estimate(spread_out(model), CLIPPED, monkeypatch, STEPS // 2)


@pytest.mark.slow(but=["space1-*"])
@pytest.mark.parametrize(
    ("space", "target", "truth"),
    [
        (MultiDiscrete([2, 3]), [[0.2, 0.8], [0.1, 0.2, 0.7]], pay(1) + 0.7 * pay(2)),
        (MultiBinary(2), Bernoulli([0.9, 0.7]), 1.6 * pay(1)),
    ],
)
def test_actions_in_parts(space, target, truth, monkeypatch):
    spy, model = Spy(monkeypatch), build(PPO, copies(target, space), learning_rate=3e-3)
    model.learn(STEPS // 2, callback=PredictionCallback(LSTD, features=constant))
    assert_mean(spy.rho, 1, widest=0.12)
    assert_mean(spy.rho * (spy.cumulants - truth), 0, widest=0.12)
    obs = np.float32([0.3, -0.5])
    action = model.predict(obs, deterministic=True)[0]
    stated = model.policy.evaluate_actions(torch.tensor(obs)[None], torch.tensor(action)[None])[1].item()
    assert policy_of(model)(obs).log_prob(action) == pytest.approx(stated, abs=1e-5)
    assert policy_of(model, deterministic=True)(obs).log_prob(action) == 0


def test_masks_on_actions_in_parts(monkeypatch):
    def masked():
        env = one_step([[0.2, 0.8], [0.0, 0.3, 0.7]], MultiDiscrete([2, 3]))
        env.action_masks = lambda: np.array([1, 1, 0, 1, 1], dtype=bool)
        return env

    spy, model = (
        Spy(monkeypatch),
        MaskablePPO("MlpPolicy", DummyVecEnv([masked] * COPIES), n_steps=64, n_epochs=1, seed=0),
    )
    model.learn(1024, callback=PredictionCallback(LSTD, features=constant))
    assert_mean(spy.rho, 1, widest=0.12)


def short_pendulum(policy=None):
    return pendulum(Prediction("p", policy or Gaussian(0, 0.4)), max_episode_steps=25)


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3])
def test_training_is_unchanged(algorithm):
    def trained(callback):
        noise = {"action_noise": NormalActionNoise(np.zeros(1), 0.5 * np.ones(1))} if algorithm is TD3 else {}
        return build(algorithm, short_pendulum(), **noise).learn(96, callback=callback).policy.parameters_to_vector()

    assert_array_equal(trained(PredictionCallback(TD, alpha=1e-3)), trained(None))


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
def test_a_models_own_policy_has_a_ratio_of_one(algorithm, monkeypatch):
    """Asking the target overwrites the distribution that the model has just drawn from."""
    held = []
    env = DummyVecEnv([lambda: one_step(lambda obs: held[0](obs))] * 2)
    model = build(algorithm, VecNormalize(env, training=False), learning_rate=0.0)
    model.get_env().obs_rms.mean += 3
    held.append(policy_of(spread_out(model)))
    spy = Spy(monkeypatch)
    model.learn(128, callback=PredictionCallback(TD, alpha=0.01))
    assert_allclose(spy.rho, np.ones(128), rtol=1e-4)


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC])
def test_policy_of_is_what_predict_draws_from(algorithm):
    model, obs = spread_out(build(algorithm, OneStep())).learn(32), np.float32([0.5, -0.5])
    theirs = model.predict(np.tile(obs, (4000, 1)))[0]
    policy, rng = pickle.loads(pickle.dumps(policy_of(model)))(obs), np.random.default_rng(0)
    ours = np.array([policy.sample(rng) for _ in range(4000)])
    assert min(stats.ks_2samp(theirs.round(3), ours.round(3)).pvalue) > 1e-3
    other, same = policy_of(model)(np.array([-obs, obs]))
    assert other.log_prob([0.3, 3]) != same.log_prob([0.3, 3]) == pytest.approx(policy.log_prob([0.3, 3]))


def test_policy_of_td3_has_its_noise_in_the_units_of_the_box():
    model, obs = build(TD3, OneStep()), np.float32([0.5, -0.5])
    policy, half = policy_of(model)(obs), (HIGH - LOW) / 2
    assert_allclose(policy.mean, model.predict(obs)[0] + half * [0.1, -0.2], rtol=1e-5)
    assert_allclose(policy.std, half * [0.8, 0.96], rtol=1e-6)


def test_a_loaded_sac_that_lost_its_normalizer(tmp_path):
    build(SAC, VecNormalize(DummyVecEnv([OneStep]))).learn(16).save(tmp_path / "sac")
    with pytest.raises(WrapperWarning, match="normalizer="):
        policy_of(SAC.load(tmp_path / "sac"))


def test_tiles_taken_in_batches_are_those_of_each_observation():
    def short():
        return PredictionWrapper(gym.make("Pendulum-v1", max_episode_steps=7), [Prediction("p", Gaussian(0.0, 0.5))])

    tiles = TileCoder(short().observation_space, 4, 3)
    batched, single = (PredictionCallback(TD, alpha=0.01, lam=0.5, features=each) for each in (tiles, tiles.sparse))
    build(PPO, DummyVecEnv([short] * 3)).learn(300, callback=[batched, single])
    assert batched.weights.any()
    assert_array_equal(batched.weights, single.weights)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_actions_that_are_matrices(algorithm, tmp_path):
    target, space = Gaussian([[0.1, 0.2], [-0.1, 0.0]], 0.25), Box(-1, 1, (2, 2))
    callback = PredictionCallback(TD, alpha=0.01, features=constant)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VarianceWarning)
        build(algorithm, one_step(target, space)).learn(64, callback=[callback, LogCallback(tmp_path / "log")])
    fitted = Learner(TD, alpha=0.01, features=constant).fit(read_log(tmp_path / "log"), Prediction("pay", target))
    assert callback.weights.any()
    assert_allclose(callback.weights, fitted.weights, rtol=1e-4)


def test_envs_in_other_processes():
    weights = []
    for kind in (DummyVecEnv, SubprocVecEnv):
        env, callback = (
            kind([short_pendulum] * 2, *["fork"] * (kind is SubprocVecEnv)),
            PredictionCallback(TD, alpha=1e-3),
        )
        build(PPO, env).learn(64, callback=callback)
        weights.append(callback.weights)
        env.close()
    assert weights[0].any()
    assert_array_equal(*weights)


def test_sac_does_not_cover_a_target_that_is_clipped():
    model = build(SAC, copies(Gaussian(*CLIPPED), count=1), learning_starts=100)
    with pytest.raises(CoverageWarning, match="on a bound"):
        model.learn(32, callback=PredictionCallback(TD, alpha=0.01))


def test_a_model_that_has_stopped_exploring():
    model = build(TD3, copies(Gaussian(*INSIDE), count=1), action_noise=normal_noise(0.05))
    with pytest.raises(VarianceWarning):
        model.learn(32, callback=PredictionCallback(TD, alpha=0.01))


def test_a_subclass_that_explores_in_its_own_way():
    class Greedy(SAC):
        def predict(self, observation, deterministic=False):
            return super().predict(observation, deterministic=True)

    model = build(Greedy, copies(Gaussian(*INSIDE), count=1))
    with pytest.raises(BehaviorMismatchWarning):
        model.learn(500, callback=PredictionCallback(TD, alpha=0.01))


def test_a_policy_that_samples_in_its_own_way():
    class Shy(ActorCriticPolicy):
        def forward(self, obs, deterministic=False):
            actions, values, log_probs = super().forward(obs, deterministic)
            return actions / 2, values, log_probs + np.log(2)

    with pytest.raises(ValueError, match="a way of its own"):
        A2C(Shy, short_pendulum(), seed=0).learn(100, callback=PredictionCallback(TD, alpha=0.01))


class Pink(NormalActionNoise):
    def __call__(self):
        return np.zeros(2)


REFUSALS = [
    (PPO, {"use_sde": True}, "gSDE.*use_sde=False"),
    (SAC, {"use_sde": True}, "gSDE.*use_sde=False"),
    (TD3, {"action_noise": None}, "deterministic.*NormalActionNoise"),
    (DDPG, {"action_noise": None}, "deterministic.*NormalActionNoise"),
    (TD3, {"action_noise": OrnsteinUhlenbeckActionNoise(np.zeros(2), np.ones(2))}, "memory.*NormalActionNoise"),
    (TD3, {"action_noise": NormalActionNoise(np.zeros(1), np.ones(1))}, "share one draw"),
    (TD3, {"action_noise": NormalActionNoise(np.zeros(2), np.array([1.0, 0.0]))}, "deterministic"),
    (TD3, {"action_noise": Pink(np.zeros(2), np.ones(2))}, "density of Pink is not known"),
]


@pytest.mark.parametrize(("algorithm", "arguments", "message"), REFUSALS)
def test_refusals(algorithm, arguments, message):
    model = build(algorithm, copies(Gaussian(*INSIDE), count=2), **arguments)
    with pytest.raises(ValueError, match=message):
        policy_of(model)
    with pytest.raises(ValueError, match=message):
        model.learn(10, callback=PredictionCallback(TD, alpha=0.1))
    assert model.num_timesteps == 0


def test_other_refusals():
    with pytest.raises(ValueError, match=r"deterministic.*Gaussian\(model.predict"):
        policy_of(build(SAC, OneStep()), deterministic=True)
    with pytest.raises(ValueError, match="adds action_noise"):
        build(SAC, short_pendulum(), action_noise=normal_noise()).learn(10, callback=PredictionCallback(TD, alpha=0.1))
    rescaled = gym.wrappers.RescaleAction(short_pendulum(), np.float32(-1), np.float32(1))
    with pytest.raises(ValueError, match="Put it inside PredictionWrapper"):
        build(PPO, rescaled).learn(10, callback=PredictionCallback(TD, alpha=0.1))
