"""Every wrapper that Gymnasium and SB3 ship, and some of a user's own, in every place: right, or loud."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common import atari_wrappers
from stable_baselines3.common.monitor import Monitor

from offpol_agents import LSTD, TD, BehaviorMismatchWarning, Learner, WrapperWarning, run
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.learner_mixin import attach_learner
from offpol_agents.vector import VectorLearner
from offpol_gym import Prediction, PredictionWrapper

from helpers.envs import make, play


class Changing(gym.Wrapper):
    """A user's wrapper, whose class says nothing of what it does."""

    def __init__(self, env, action=None, repeats=1, **changes):
        super().__init__(env)
        self.act, self.repeats, self.changes = action or (lambda a: a), repeats, changes

    def step(self, action):
        for _ in range(self.repeats):
            names = ("obs", "reward", "terminated", "truncated", "info")
            step = dict(zip(names, self.env.step(self.act(action)), strict=True))
            if step["terminated"] or step["truncated"]:
                break
        return tuple(self.changes.get(name, lambda s, name=name: s[name])(step) for name in names)


def scaled(key, factor):
    return lambda env: Changing(env, info=lambda step: step["info"] | {key: factor * step["info"][key]})


HARMLESS = {
    "own": Changing,
    "float32": lambda env: wrappers.DtypeObservation(env, np.float32),
    "flatten": wrappers.FlattenObservation,
    "statistics": wrappers.RecordEpisodeStatistics,
    "order": wrappers.OrderEnforcing,
    "monitor": Monitor,
    "idle clip": lambda env: wrappers.ClipReward(env, -100, 100),
}
REWARDS = {
    "transform": lambda env: wrappers.TransformReward(env, lambda reward: 10 * reward),
    "normalize": wrappers.NormalizeReward,
    "clip": lambda env: wrappers.ClipReward(env, 0, 0.5),
    "own": lambda env: Changing(env, reward=lambda step: step["reward"] * (1 + step["terminated"])),
}
ACTIONS = {
    "transform": lambda env: wrappers.TransformAction(env, lambda action: 1 - action, None),
    "sticky": lambda env: wrappers.StickyAction(env, 0.3),
    "own": lambda env: Changing(env, action=lambda action: 0),
}
SKIPS = {
    "max and skip": lambda env: wrappers.MaxAndSkipObservation(env, 2),
    "sb3 max and skip": lambda env: atari_wrappers.MaxAndSkipEnv(env, 2),
    "own": lambda env: Changing(env, repeats=2),
}
OTHER_TASKS = {
    "normalize": wrappers.NormalizeObservation,
    "rescale": lambda env: wrappers.RescaleObservation(env, np.float64(-1), np.float64(1)),
    "delay": lambda env: wrappers.DelayObservation(env, 1),
    "stack": lambda env: wrappers.FrameStackObservation(env, 2),
    "reshape": lambda env: wrappers.ReshapeObservation(env, (5, 1)),
    "cumulants": scaled("cumulants", 10),
    "discounts": scaled("discounts", 0.5),
    "interest": scaled("interest", 2),
    "ends early": lambda env: Changing(env, terminated=lambda step: step["terminated"] or step["info"]["state"] == 4),
    **{f"action {name}": wrap for name, wrap in ACTIONS.items()},
    **{f"skip {name}": wrap for name, wrap in SKIPS.items()},
}


def each(table):
    return pytest.mark.parametrize("wrap", table.values(), ids=table)


def pole(wrap=lambda env: env, cumulant=lambda step: step.reward, policy=(0.5, 0.5)):
    """The target is the behaviour, so that `info`'s probabilities can't give a change of action away."""
    return PredictionWrapper(wrap(gym.make("CartPole-v1")), [Prediction("p", policy, cumulant)])


@pytest.mark.slow(but=["float32"])
@each(HARMLESS)
@pytest.mark.filterwarnings("error", "ignore:.*precision lowered")
def test_a_harmless_wrapper_changes_nothing_and_is_quiet(wrap):
    plain, wrapped = TD(make("RandomWalk"), 0.1), TD(wrap(make("RandomWalk")), 0.1)
    assert_array_equal(run(wrapped, 300), run(plain, 300))
    assert_array_equal(wrapped.fixed_point(), plain.fixed_point())
    plain, wrapped = TD(pole(), 0.01), TD(wrap(pole()), 0.01)
    run(plain, 300), run(wrapped, 300)
    assert_array_equal(wrapped.weights, plain.weights)


@each(OTHER_TASKS)
def test_a_changed_task_has_no_exact_solution(wrap):
    env = TD(wrap(make("RandomWalk")), 0.01)
    with warnings.catch_warnings(action="ignore"):
        assert np.isnan(run(env, 200)[-1])
    for ask in (env.value_error, env.fixed_point):
        with pytest.raises(ValueError, match=r"a wrapper in <.* changes"):
            ask()


@each(REWARDS)
def test_a_reward_changed_between_the_predictions_and_the_learner(wrap):
    for inner in (pole(), make("RandomWalk")):
        with pytest.warns(WrapperWarning, match=f"{type(wrap(inner)).__name__}.*changes the reward") as caught:
            run(TD(wrap(inner), 0.01), 200)
        assert len(caught) == 1
    run(TD(wrap(pole(cumulant=lambda step: step.terminated)), 0.01), 200)  # no prediction reads it, so this is quiet


def test_a_change_to_a_rare_reward_is_seen_late_in_a_run():
    env = PredictionWrapper(gym.make("FrozenLake-v1"), [Prediction("return", [0.25] * 4)])
    with pytest.warns(WrapperWarning, match="reward"):
        run(TD(REWARDS["transform"](env), 0.01), 3000)


@each(ACTIONS)
def test_an_action_changed_between_them(wrap):
    with pytest.warns(BehaviorMismatchWarning, match="changes the actions"):
        run(TD(wrap(pole()), 0.01), 200)


@each(SKIPS)
def test_steps_merged_between_them(wrap):
    with pytest.warns(WrapperWarning, match="merges steps"):
        run(TD(wrap(pole(cumulant=1)), 0.01), 200)


@each(REWARDS | {f"action {name}": wrap for name, wrap in ACTIONS.items()} | {"skip": SKIPS["own"]})
@pytest.mark.filterwarnings("error")
def test_inside_the_predictions_any_wrapper_is_part_of_the_env(wrap):
    """With one constant feature and discount 0, least squares is the mean of the rewards that came out."""
    rewards = []
    env = PredictionWrapper(wrap(gym.make("CartPole-v1")), [Prediction("p", [0.5, 0.5], discount=0)])
    env = LSTD(Changing(env, reward=lambda step: rewards.append(step["reward"]) or rewards[-1]), features=lambda _: [1])
    run(env, 200)
    assert_allclose(env.weights, np.mean(rewards))


@each({"sticky": ACTIONS["sticky"], "repeat": SKIPS["own"]})
def test_actions_repeated_outside_the_learner_are_not_the_behavior(wrap):
    with pytest.warns(BehaviorMismatchWarning, match="don't follow it"):
        run(wrap(TD(pole(policy=[1, 0]), 0.01)), 1500)


class StartsLeft(gym.Wrapper):
    def reset(self, **arguments):
        return self.env.reset(seed=arguments.get("seed"), options={"state": 0})


def test_what_moves_the_fixed_point_is_noticed_on_either_side():
    limited = TD(Changing(make("FourRooms"), truncated=lambda step: step["info"]["state"] == 2), 0.01)
    run(limited, 300)
    with pytest.raises(ValueError, match="time limit"):
        limited.fixed_point()
    inner = TD(make("FourRooms"), 0.01)
    run(wrappers.TimeLimit(inner, 20), 300)
    starting = TD(StartsLeft(make("Collision")), 0.01)
    run(starting, 300)
    for env in (inner, starting):
        with pytest.warns(WrapperWarning, match="moves the fixed point"):
            env.fixed_point()
    for env in (
        TD(make("Collision"), 0.1, behavior=[0.9, 0.1]),
        VectorLearner(gym.make_vec("OffPolicy/Collision-v0", 2, max_episode_steps=3), TD, alpha=0.1),
    ):
        with pytest.raises(ValueError, match="fixed point"):
            env.learner.fixed_point()


def test_several_runs_and_honest_episodes_leave_the_fixed_point_alone():
    env = TD(make("Collision"), 0.01)
    for seed in range(6):
        run(env, 301, seed)
    play(env, env.reset()[1], 2000, np.random.default_rng(0))
    assert_allclose(env.fixed_point(), env.unwrapped.task.fixed_point())


@pytest.mark.slow(but=["<lambda>-<lambda>-merges steps-SyncVectorEnv-AutoresetMode.NEXT_STEP"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("inner", "outer", "message"),
    [
        (REWARDS["own"], lambda envs: envs, "changes the reward"),
        (SKIPS["own"], lambda envs: envs, "merges steps"),
        (Changing, lambda envs: wrappers.vector.TransformReward(envs, lambda r: 2 * r), "TransformReward.*the reward"),
        (Changing, lambda envs: wrappers.vector.TransformAction(envs, lambda a: 1 - a), "changes the actions"),
    ],
)
def test_vector_envs(kind, mode, inner, outer, message):
    envs = VectorLearner(outer(kind([lambda: inner(pole())] * 2, autoreset_mode=mode)), TD, alpha=0.01)
    envs.reset(seed=0)
    with pytest.warns(UserWarning, match=message):
        for actions in np.random.default_rng(0).integers(2, size=(80, 2)):
            envs.step(actions)
    envs.close()


@pytest.mark.parametrize("state", [{"battery": 1.0}, "idle", np.ones(3), -5, 0.5, None])
@pytest.mark.filterwarnings("error")
def test_an_envs_own_state_key_is_left_alone(state):
    def robot():
        return pole(lambda env: Changing(env, info=lambda step: {"state": state}))

    alone, envs = TD(robot(), 0.01), VectorLearner(SyncVectorEnv([robot]), TD, alpha=0.01)
    alone.reset(seed=0), envs.reset(seed=0)
    for action in (0, 1, 0):
        alone.step(action), envs.step([action])
    assert alone.weights.any() and np.array_equal(alone.weights, envs.weights)


def test_an_envs_own_key_that_is_also_ours_is_replaced_aloud():
    class Bank(gym.Wrapper):
        def reset(self, **arguments):
            return self.env.reset(**arguments)[0], {"cumulants": "none", "interest": 0.05}

        def step(self, action):
            return *self.env.step(action)[:4], {"interest": 0.05}

    env = pole(Bank, cumulant=lambda step: step.info["interest"])
    with pytest.warns(UserWarning, match="own info has cumulants, interest"):
        assert "cumulants" not in env.reset()[1]
    info = env.step(0)[4]
    assert (info["cumulants"].tolist(), info["interest"].tolist()) == ([0.05], [1])


def test_a_new_source_needs_nothing_but_the_feeder():
    """This one replays a recording."""
    env, learner = make("Collision"), Learner(TD, alpha=0.1)
    attached, feeder = attach_learner(
        TD, EnvHandle(env.observation_space, env.action_space, lambda name: [None], "a tape"), alpha=0.1
    )
    obs, info = env.reset(seed=0, options={"state": 5})
    feeder.begin(0, obs, info)
    for _ in range(3):
        next_obs, _, terminated, truncated, info = env.step(0)
        feeder.advance(0, 0, next_obs, terminated, truncated, info)
        numbers = {key: info[key] for key in ("cumulants", "discounts", "target_probs", "behavior_prob")}
        learner.update(obs, next_obs, **numbers, terminated=terminated)
        obs = next_obs
    assert learner.weights.any() and np.array_equal(attached.weights, learner.weights)
