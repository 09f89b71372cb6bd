"""OffPolicy/LinearQuadratic-v0: its exact solutions, and what learners make of it."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import offpol_agents as agents
import offpol_gym
from offpol_agents.sb3 import PredictionCallback
from offpol_agents.vector import VectorLearner
from offpol_gym import Gaussian, Prediction, PredictionWrapper
from offpol_gym.distributions import Actions
from offpol_gym.distributions.continuous import Squashed

from helpers.array_actions import Spy, assert_mean
from helpers.envs import make, task_of

# The manual's numbers, written out again so that nothing below leans on the env's own.
A, B, WIND = np.array([[1, 0.1], [0.98, 1]]), np.array([0, 8]), 0.1
BEHAVIOR, TARGET = ((0.25, 0.06), 0.03), ((0.3, 0.08), 0.024)
OTHER = {"gamma": 0.7, "behavior_gain": (0.3, 0.07), "behavior_std": 0.04, "target_gain": (0.2, 0.09)}
TASK = task_of("LinearQuadratic")


def pole(**arguments):
    return make("LinearQuadratic", **arguments)


def series_value(state, gamma=0.9, gain=TARGET[0], std=TARGET[1]):
    """Add up each step's expected reward, from the second moments of the state."""
    gain, moments, total = np.array(gain), np.outer(state, state), 0.0
    loop, noise = A - np.outer(B, gain), np.diag([0, (8 * std) ** 2 + WIND**2])
    for t in range(400):
        total -= gamma**t * (10 * moments[0, 0] + 0.2 * moments[1, 1] + 10 * (gain @ moments @ gain + std**2))
        moments = loop @ moments @ loop.T + noise
    return total


def simulate(count, steps, seed=0):
    """The last `steps` transitions of many long runs of the behaviour, as (states, rho, rewards, next states)."""
    rng, states, found = np.random.default_rng(seed), np.zeros((count, 2)), []
    for _ in range(50 + steps):
        (b_mean, b_std), (mean, std) = ((-states @ gain, std) for gain, std in (BEHAVIOR, TARGET))
        actions = rng.normal(b_mean, b_std)
        rho = b_std / std * np.exp(((actions - b_mean) / b_std) ** 2 / 2 - ((actions - mean) / std) ** 2 / 2)
        following = states @ A.T + np.outer(actions, B) + np.outer(rng.normal(0, WIND, count), [0, 1])
        found.append((states, rho, -(states**2 @ [10, 0.2] + 10 * actions**2), following))
        states = following
    return found[50:]


def follow(env, steps, seed=0):
    """The infos of a run of the behaviour."""
    infos, rng = [env.reset(seed=seed)[1]], np.random.default_rng(seed)
    for _ in range(steps):
        infos.append(env.step(infos[-1]["behavior_policy"].sample(rng))[4])
    return infos


def squares_only(obs):
    """These can't give the true values, which have a term in uv."""
    return obs[[0, 3, 5]]


@pytest.mark.parametrize("state", [(0, 0), (0.2, -0.5), (-0.9, -3)])
def test_values_are_the_sums_of_expected_rewards(state):
    assert_allclose(TASK.true_value(state), series_value(state), rtol=1e-12)
    other = task_of("LinearQuadratic", **OTHER)
    assert_allclose(other.true_value(state), series_value(state, 0.7, (0.2, 0.09)), rtol=1e-12)
    obs, _ = pole().reset(options={"state": state})
    assert_allclose(other.best_weights() @ obs, other.true_value(state), rtol=1e-9)


@pytest.mark.parametrize("state", [(0, 0), (0.15, 0.4)])
def test_values_are_the_mean_returns_of_the_target(state):
    env, rng, returns = pole(gamma=0.7).unwrapped, np.random.default_rng(0), np.zeros(300)
    env.reset(seed=0)
    for rollout in range(len(returns)):
        _, info = env.reset(options={"state": state})
        for t in range(22):
            _, reward, *_, info = env.step(info["target_policies"][0].sample(rng))
            returns[rollout] += 0.7**t * reward
    assert_mean(returns, env.task.true_value(state), widest=0.15 * -returns.mean())


def test_errors_and_ratios_are_means_over_the_behaviors_states():
    ((states, rho, _, _),) = simulate(100_000, 1)
    w = np.array([-0.3, 0.1, -0.2, -0.1, 0.05, 0.1])
    assert_mean((TASK.features_at(states) @ w - TASK.true_value(states)) ** 2, TASK.value_error(w) ** 2, widest=0.02)
    assert_mean(rho**2, TASK.mean_square_ratio, widest=0.02)
    assert 0.9**2 * TASK.mean_square_ratio < 1  # so that a follow-on trace is tame too


@pytest.mark.parametrize(
    ("lam", "weighting", "beta"), [(0, "excursion", None), (0.6, "excursion", None), (0.3, "emphatic", 0.5)]
)
def test_the_sampled_update_has_mean_zero_at_the_fixed_point(lam, weighting, beta):
    settings = {"lam": lam} | ({} if beta is None else {"beta": beta})
    learner = (agents.TD if beta is None else agents.ETDBeta)(pole(), alpha=0.01, features=squares_only, **settings)
    task, (w,) = learner.learner.task, learner.fixed_point()
    assert task.value_error(w) > task.value_error(task.best_weights()) > 0.1
    z, followon, last_rho, updates = 0, 0, np.zeros(8000), []
    for states, rho, rewards, following in simulate(8000, 60):
        x, followon = task.features_at(states), 1 + (beta or 0) * last_rho * followon
        z = 0.9 * lam * last_rho[:, None] * z + (lam + (1 - lam) * followon)[:, None] * x
        updates.append((rho * (rewards + 0.9 * task.features_at(following) @ w - x @ w))[:, None] * z)
        last_rho = rho
    for component in np.mean(updates[20:], 0).T:
        assert_mean(component, 0, widest=0.015)


def test_the_mspbe_is_that_of_sampled_matrices():
    ((states, rho, rewards, following),) = simulate(100_000, 1)
    x, w = TASK.features_at(states), np.array([0.2, 0.1, -0.2, 0.1, 0.05, 0.1])
    update = (rho * (rewards + 0.9 * TASK.features_at(following) @ w - x @ w)) @ x / len(x)
    assert_allclose(TASK.root_mspbe(w) ** 2, update @ np.linalg.solve(x.T @ x / len(x), update), rtol=0.05)
    matrices = TASK.matrices()
    assert_allclose(matrices.b - matrices.A @ w, update, atol=0.015)


def test_resets_are_stationary():
    env, ((states, *_),) = pole().unwrapped, simulate(20_000, 1)
    env.reset(seed=0)
    starts = np.array([env.reset()[1]["state"] for _ in range(3000)])
    for direction in ([1, 0], [0, 1], [4, 1]):
        assert stats.ks_2samp(starts @ direction, states @ direction).pvalue > 1e-3


def test_rho_has_mean_one_and_one_seed_does_not_tie_the_wind_to_the_actions():
    infos = follow(pole(), 4000)
    states, rho = np.array([info["state"] for info in infos]), np.array([info["rho"][0] for info in infos[1:]])
    assert_mean(rho, 1, widest=0.03)
    noises = (states[1:] - states[:-1] @ (A - np.outer(B, BEHAVIOR[0])).T)[:, 1]
    draws = np.random.default_rng(0).standard_normal(len(noises))
    winds = noises - 8 * 0.03 * draws
    assert_mean(winds**2, WIND**2, widest=0.001)
    for lag in range(4):  # a reset takes two draws
        assert abs(np.corrcoef(winds, np.roll(draws, -lag))[0, 1]) < 4 / len(winds) ** 0.5


def test_clipping_and_falling_are_negligible():
    for corner in [(1, 3.5), (-1, -3.5), (1, -3.5)]:
        _, info = pole().reset(options={"state": corner})
        for policy in (info["behavior_policy"], info["target_policies"][0]):
            assert np.exp(policy.log_prob([1.0])) + np.exp(policy.log_prob([-1.0])) < 1e-9
    ((states, *_),) = simulate(20_000, 1)
    assert 2 * stats.norm.sf([1, 3.5] / states.std(0)).sum() < 1e-20


@pytest.mark.parametrize("push", [-1, 0, 0.05, 1])
def test_a_falling_pole_is_truncated(push):
    env = pole()
    env.reset(seed=0, options={"state": (0.99, 3.4) if push == 1 else (0.01, 0)})
    for _ in range(100):
        obs, _, terminated, truncated, info = env.step(np.float32([push]))
        assert obs in env.observation_space and not terminated and info["discounts"] == 0.9
        if truncated:
            break
    assert (abs(info["state"]) > [1, 3.5]).any()
    with pytest.raises(gym.error.ResetNeeded, match="fallen"):
        env.step(np.float32([0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gamma": 1}, "values do not exist"),
        ({"target_gain": (0.1, 0.08)}, "falls over"),
        ({"behavior_gain": (0.25, -0.06)}, "falls over"),
        ({"behavior_gain": (0.25, 0.02)}, "now and then fall"),
        ({"target_std": 0.1}, "clipping"),
        ({"target_gain": (0.6, 0.12)}, "clipping"),
        ({"target_std": 0}, "deterministic"),
        ({"target_gain": 0.3}, "two numbers"),
    ],
)
def test_arguments_without_exact_values_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pole(**arguments)


def test_bad_states_and_actions_are_refused():
    env = pole().unwrapped
    for options in ({"state": (2, 0)}, {"state": 3}, {"angle": 0}):
        with pytest.raises(ValueError, match="options"):
            env.reset(options=options)
    obs, _ = env.reset(seed=0)
    with pytest.raises(ValueError, match="must lie in"):
        env.step([1.5])
    with pytest.raises(ValueError, match="angle and its speed"):
        TASK.true_value(obs)


@pytest.mark.slow
def test_least_squares_recovers_the_values_and_needs_rho(monkeypatch):
    env, spy = agents.LSTD(pole()), Spy(monkeypatch)
    infos = follow(env, 6000)
    assert_allclose(spy.rho, [info["rho"][0] for info in infos[1:]])
    states = [(0, 0), (0.1, 0), (0, 0.3), (-0.1, 0.3), (0.1, 0.3)]
    assert_allclose(env.predict(TASK.features_at(states))[:, 0], list(map(series_value, states)), rtol=0.05)
    x = TASK.features_at([info["state"] for info in infos])
    unweighted = np.linalg.solve(x[:-1].T @ (x[:-1] - 0.9 * x[1:]), spy.cumulants @ x[:-1])
    assert env.value_error() < 0.03 and TASK.value_error(unweighted) > 0.4


@pytest.mark.slow(but=["ETD-arguments2"])
@pytest.mark.parametrize(
    ("learner", "arguments"),
    [(agents.AutoTD, {}), (agents.GTD, {"alpha": 2**-8, "eta": 0.04}), (agents.ETD, {"alpha": 2**-10})],
)
def test_learners_reduce_the_error(learner, arguments):
    errors = agents.run(learner(pole(), **arguments), 3000)
    assert errors[-1] < 0.4 * errors[0]


def test_linear_features_have_the_exact_error():
    mixing = np.random.default_rng(0).normal(size=(6, 8))
    env = agents.TD(pole(), alpha=2**-12, features=lambda obs: (obs @ mixing).astype(np.float32))
    agents.run(env, 300)
    assert_allclose(env.value_error(), TASK.value_error(mixing @ env.weights[0]), rtol=1e-5)


def test_other_features_have_no_error():
    def bump(obs):
        """Too narrow for the task's own states to find."""
        return [*obs, abs(obs[1] - 1.234) < 1e-6]

    env = agents.TD(pole(), alpha=0.01, features=np.tanh)
    assert np.isnan(agents.run(env, 20)).all() and env.weights.any()
    narrow = agents.TD(pole(), alpha=0.01, features=bump)
    assert narrow.value_error() > 0
    narrow.reset(options={"state": (0.1234, 0)})
    tiled = agents.TD(pole(), alpha=0.01, features=agents.TileCoder(env.observation_space, 4, 4))
    for learner in (env, narrow, tiled):
        with pytest.raises(ValueError, match="linear in the observation"):
            learner.value_error()


def test_fixed_points_that_are_not_known_are_refused():
    assert_allclose(agents.VTrace(pole(), alpha=0.01, lam=0.9).fixed_point(), TASK.best_weights(), atol=1e-12)
    for arguments in ({"rho_bar": 1}, {"lam": 0.9, "features": squares_only}, {"behavior": Gaussian(0, 0.1)}):
        with pytest.raises(ValueError, match=r"not solved|not known|depends on the behavior"):
            agents.VTrace(pole(), alpha=0.01, **arguments).fixed_point()
    with pytest.raises(ValueError, match="needs a tabular task"):
        agents.TD(pole(), alpha=0.01).expected_update()
    for learner in (agents.TreeBackup, agents.ABTD, agents.AltLifeTD):
        with pytest.raises(ValueError, match=r"only densities|needs episodes"):
            learner(pole(), alpha=0.01)


class EditedInfo(gym.Wrapper):
    def __init__(self, env, **edits):
        super().__init__(env)
        self.edits = edits

    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {key: edit(info[key]) for key, edit in self.edits.items()}


class Terminating(gym.Wrapper):
    def step(self, action):
        obs, reward, _, truncated, info = self.env.step(action)
        return obs, reward, True, truncated, info


CHANGES = {
    "scaled observations": lambda env: gym.wrappers.TransformObservation(env, lambda obs: 1.01 * obs, None),
    "stacked observations": lambda env: gym.wrappers.FrameStackObservation(env, 2),
    "mirrored actions": lambda env: gym.wrappers.TransformAction(env, np.negative, None),
    "weaker actions": lambda env: gym.wrappers.TransformAction(env, lambda action: 0.99 * action, None),
    "skipped steps": lambda env: gym.wrappers.MaxAndSkipObservation(env, 2),
    "cumulants": lambda env: EditedInfo(env, cumulants=np.negative),
    "discounts": lambda env: EditedInfo(env, discounts=np.square),
    "targets": lambda env: EditedInfo(env, target_policies=lambda _: [Gaussian(0, 0.02)]),
    "termination": Terminating,
    "predictions": lambda env: PredictionWrapper(env, Prediction("own", Gaussian(0, 0.02)), Gaussian(0, 0.03)),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("change", CHANGES)
def test_a_wrapper_that_changes_the_task_leaves_no_error(change):
    env = agents.TD(CHANGES[change](pole()), alpha=0.001)
    agents.run(env, 5)
    with pytest.raises(ValueError, match="no exact solution"):
        env.value_error()


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_wrappers_that_leave_the_values_keep_the_error():
    expected = agents.run(agents.TD(pole(), alpha=0.01), 50)
    rounded = gym.wrappers.DtypeObservation(pole(), np.float32)
    assert_allclose(agents.run(agents.TD(rounded, alpha=0.01), 50), expected, rtol=1e-5)
    with pytest.warns(agents.WrapperWarning, match="changes the reward"):
        errors = agents.run(agents.TD(gym.wrappers.TransformReward(pole(), abs), alpha=0.01), 50)
    assert_array_equal(errors, expected)


@pytest.mark.parametrize("wrap", [lambda env: env.unwrapped, lambda env: agents.TD(env, alpha=1e-6)])
def test_checkers_pass_with_no_warning(wrap):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped")  # said of any wrapper
        env = wrap(pole())
        env.unwrapped.metadata["render_fps"] = 1000
        check_env(env)
        check_for_sb3(wrap(pole()))
    assert env.spec.id in set(offpol_gym.ALL_ENV_IDS) - set(offpol_gym.ENV_IDS)


def test_pickles_and_saved_files_go_on(tmp_path):
    env = agents.ETD(pole(render_mode="rgb_array"), alpha=0.001, lam=0.5)
    follow(env, 20)
    env.render()
    env.save(tmp_path / "pole.npz")
    twin, loaded = pickle.loads(pickle.dumps(env)), agents.ETD(pickle.loads(pickle.dumps(env.env)), 0.001, 0.5)
    loaded.load(tmp_path / "pole.npz")
    for each in (env, twin, loaded):
        for push in (0.01, -0.02):
            each.step(np.float32([push]))
    assert_allclose([twin.value_error(), loaded.value_error()], env.value_error(), rtol=1e-12)
    with pytest.warns(UserWarning, match="another task"):
        agents.ETD(pole(**OTHER), 0.001, 0.5).load(tmp_path / "pole.npz")


@pytest.mark.slow(but=["NextStep"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_vector_envs(mode):
    copies = [lambda: pole(max_episode_steps=30)] * 3
    envs = VectorLearner(gym.vector.SyncVectorEnv(copies, autoreset_mode=mode), agents.LSTD)
    (_, infos), rng = envs.reset(seed=0), np.random.default_rng(0)
    for _ in range(500):
        infos = envs.step(np.array([policy.sample(rng) for policy in infos["behavior_policy"]]))[4]
    assert envs.value_error() < 0.1
    with pytest.raises(ValueError, match="differ in their task"):
        VectorLearner(gym.vector.SyncVectorEnv([pole, lambda: pole(gamma=0.5)]), agents.LSTD)


def test_an_action_that_counts_as_on_the_bound_keeps_the_error():
    """SAC's tanh saturates there, but the env gets the action as it is."""
    env = agents.TD(pole(), 0.01, behavior=Squashed(Actions(pole().action_space), np.zeros(1), np.full(1, 2.0)))
    env.reset(seed=0)
    env.step(np.float32([0.999992]))
    assert env.value_error() == TASK.value_error(np.zeros(6))


@pytest.mark.slow
def test_the_values_are_learned_beside_a_model_that_drops_the_pole():
    callback = PredictionCallback(agents.LSTD)
    small = {"log_std_init": np.log(0.25), "net_arch": []}
    model = PPO("MlpPolicy", pole(), n_steps=3000, n_epochs=1, batch_size=3000, policy_kwargs=small, seed=0)
    model.learn(3000, callback=callback)
    assert len(model.ep_info_buffer) == 100 and callback.value_error() < 0.3
