import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from moviepy import VideoFileClip
from numpy.testing import assert_array_equal

from offpol_agents import ETD, LSTD, TD, ShowLearning, run
from offpol_agents.view import dashboard, scales
from offpol_gym import Prediction, PredictionWrapper
from offpol_gym.rendering import canvas, colors, viewer

from helpers.envs import NAMES, make

LUMA = [0.2126, 0.7152, 0.0722]


def crop(frame, box):
    return frame[box.top : box.bottom, box.left : box.right]


def shown(name, weights, **kwargs):
    env = ShowLearning(TD(make(name, features="tabular"), 0.1, initial_weights=weights), **kwargs)
    env.reset(seed=0)
    return env.render()


def test_a_higher_value_gets_a_lighter_color():
    assert (np.diff(np.array(scales.viridis(np.linspace(0, 1, 30), 0, 1)) @ LUMA) > 0).all()
    lightness = [
        crop(shown("FourRooms", np.full(104, v)), dashboard.LEARNED_BOX).mean((0, 1)) @ LUMA for v in (0, 0.3, 0.6, 1)
    ]
    assert (np.diff(lightness) > 5).all()


@pytest.mark.parametrize("prediction", [0, 5])
def test_learned_and_true_values_share_one_scale(prediction):
    frame = shown("FourRooms", make("FourRooms").unwrapped.task.true_values, prediction=prediction)
    assert_array_equal(crop(frame, dashboard.LEARNED_BOX), crop(frame, dashboard.TRUE_BOX))


def test_bars_are_as_tall_as_their_values():
    panel = shown("Collision", np.arange(1, 9) / 8)[364:576, 70:510]
    heights = (panel == canvas.pygame.Color(colors.TARGET)[:3]).all(-1).sum(0)
    assert abs(np.unique(heights[heights > 0]) - 212 * np.arange(1, 9) / 8).max() <= 1


@pytest.mark.slow(but=["HighVarianceFourRooms"])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::offpol_agents.DivergenceWarning")
def test_every_stage_of_divergence_can_be_drawn(name):
    env = ShowLearning(TD(make(name), alpha=3, lam=0.9))
    for steps in (0, 5, 20, 100, 2000):
        run(env, steps)
        assert env.render().shape == (640, 992, 3)
    assert env.learner.diverged and env.progress().errors[-1][1] == np.inf


@pytest.mark.slow
def test_rendering_changes_nothing_and_keeps_little():
    watched, plain = ShowLearning(LSTD(make("Collision"))), LSTD(make("Collision"))
    recorded = gym.wrappers.RenderCollection(watched)
    assert_array_equal(run(recorded, 50), run(plain, 50))
    assert_array_equal(run(watched, 3000), run(plain, 3000))
    assert 256 <= len(watched.progress().errors) <= 513
    assert_array_equal(pickle.loads(pickle.dumps(watched)).render(), watched.render())


@pytest.mark.filterwarnings("error", "ignore:.*is different from the unwrapped")
def test_check_env():
    check_env(ShowLearning(ETD(make("FourRooms"), 0.01)))


@pytest.mark.parametrize("wrap", [ShowLearning, lambda env: env])
def test_record_video(tmp_path, wrap):
    env = gym.wrappers.RecordVideo(wrap(TD(make("FourRooms", render_mode="rgb_array"), 0.1)), str(tmp_path / "v"))
    run(env, 12)
    size = env.render().shape[1::-1]
    env.close()
    with VideoFileClip(str(next(tmp_path.glob("v/*.mp4")))) as clip:
        assert tuple(clip.size) == size and len(list(clip.iter_frames())) >= 12


def test_human_mode_opens_one_window_and_text_mode_lists_values():
    env = ShowLearning(TD(make("Collision", render_mode="human"), 0.1))
    run(env, 2)
    assert [window._window.size for window in viewer._open_windows] == [dashboard.SIZE]
    env.close()
    env = ShowLearning(TD(make("Collision", render_mode="ansi"), 0.1))
    env.reset()
    assert env.render().splitlines()[-1].split() == ["7", "0", "1"]


def test_refusals():
    with pytest.raises(ValueError, match="wrapped in a learner"):
        ShowLearning(make("Collision"))
    with pytest.raises(ValueError, match="true values"):
        ShowLearning(TD(PredictionWrapper(gym.make("CartPole-v1"), [Prediction("p", [1, 0])]), 0.1))
