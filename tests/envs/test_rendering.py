import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offpol_gym import TabularEnv, task_from_toy_text
from offpol_gym.rendering import canvas, colors
from offpol_gym.rendering.canvas import pygame
from offpol_gym.rendering.scenes import Scene

from helpers import python
from helpers.envs import NAMES, make, random_task


def where(frame, color):
    """The (x, y) of every pixel of that colour."""
    return np.argwhere((frame == pygame.Color(color)[:3]).all(-1))[:, ::-1]


def world_of(env):
    scene = Scene(env.unwrapped.task)
    (x, y), (width, height) = scene.origin, scene.world.size
    return scene.world, env.render()[y : y + height, x : x + width]


def check_agent_follows_state(env):
    for state in np.linspace(0, env.unwrapped.task.num_states - 1, 4).astype(int):
        env.reset(options={"state": state})
        world, frame = world_of(env)
        centers = np.array([world.center(s) for s in range(env.unwrapped.task.num_states)])
        assert np.linalg.norm(centers - where(frame, colors.AGENT).mean(0), axis=1).argmin() == state


@pytest.mark.parametrize("name", NAMES)
def test_the_agent_is_drawn_in_its_state(name):
    check_agent_follows_state(make(name, render_mode="rgb_array"))


def test_own_tasks_are_drawn():
    for task in (random_task(0), task_from_toy_text("FrozenLake8x8-v1", [0.25] * 4)):
        check_agent_follows_state(TabularEnv(task, "rgb_array"))
        env = TabularEnv(task, "ansi")
        env.reset(seed=0)
        assert "behaviour" in env.render()


def test_up_is_up_and_right_is_right():
    env, spots = make("FourRooms", render_mode="rgb_array"), []
    env.reset()
    for action in (1, 0, 3):
        env.step(action)
        spots.append(where(world_of(env)[1], colors.AGENT).mean(0))
    assert np.sign(np.diff(spots, axis=0).round(-1)).tolist() == [[0, -1], [1, 0]]


def test_the_chosen_prediction_sets_the_region_and_goal():
    env = make("HighVarianceFourRooms", render_mode="rgb_array")
    env.reset()
    for k, side, goal in ((0, [-1, 1], (5, 1)), (5, [1, -1], (8, 4))):
        env.unwrapped.prediction = k
        world, frame = world_of(env)
        assert np.sign(where(frame, colors.REGION).mean(0) - 256).tolist() == side
        assert abs(where(frame, colors.GOAL).mean(0) - world.center(env.unwrapped.cells.index(goal))).max() < 5
        assert len(np.unique(where(frame, colors.SKEWED) // 256, axis=0)) == 4  # one in each quadrant


def test_collision_says_how_the_episode_ended():
    text, picture, frames = make("Collision", render_mode="ansi"), make("Collision", render_mode="rgb_array"), []
    for action, ending in ((0, "action right  ·  ρ = 2  ·  collision"), (1, "action retreat  ·  ρ = 0  ·  retreated")):
        for env in (text, picture):
            env.reset(options={"state": 7})
            env.step(action)
        assert ending in text.render()
        frames.append(where(world_of(picture)[1][:150], colors.BEHAVIOR).mean(0))
    assert frames[0][0] > 680 > frames[1][0]  # a burst at the wall, then an arrow back along the corridor


def test_a_retreat_that_continues_points_to_where_it_lands():
    text, picture = (make("Collision", retreat="continue", render_mode=mode) for mode in ("ansi", "rgb_array"))
    landings = set()
    for seed in range(12):
        for env in (text, picture):
            env.reset(seed=seed, options={"state": 7})
            *_, terminated, _, info = env.step(1)
        assert not terminated and f"retreated to state {info['state']}" in text.render()
        world, frame = world_of(picture)
        tip = where(frame[:125], colors.BEHAVIOR)[:, 0].min()
        assert abs(tip - world.center(info["state"])[0]) < 8
        landings.add(info["state"])
    assert landings == {0, 1, 2, 3}


def test_text_rooms():
    env = make("FourRooms", render_mode="ansi")
    env.reset()
    env.step(3)
    rows = [line.split() for line in env.render().splitlines()[:13]]
    assert (rows[11][1:3], rows[10][6], rows[10][1]) == (["o", "@"], "G", "→")


@pytest.mark.parametrize("name", NAMES)
def test_rendering_draws_no_random_numbers(name):
    env = make(name, render_mode="rgb_array")
    env.reset(seed=0)
    env.step(0)
    before = env.np_random.bit_generator.state
    first = env.render()
    first[:] = 0
    assert env.render().any() and env.np_random.bit_generator.state == before


def window(env):
    return env.unwrapped._viewer._window._window


def test_closing_one_env_leaves_the_others_window():
    first, second = make("Collision", render_mode="human"), make("FourRooms", render_mode="human")
    first.reset()
    second.reset()
    kept = window(second)
    first.close()
    first.close()
    second.step(0)
    assert window(second) is kept
    assert len(where(canvas.to_array(kept.get_surface()), colors.AGENT)) > 100
    second.close()


def test_pictures_survive_another_env_quitting_pygame():
    shown, drawn = make("Collision", render_mode="human"), make("FourRooms", render_mode="rgb_array")
    shown.reset()
    drawn.reset()
    before = drawn.render()
    cartpole = gym.make("CartPole-v1", render_mode="rgb_array")
    cartpole.reset()
    cartpole.render()
    cartpole.close()
    pygame.quit()
    canvas.text_image.cache_clear()
    assert_array_equal(drawn.render(), before)
    shown.step(0)
    assert window(shown).size == Scene(shown.unwrapped.task).size
    shown.close()


def test_closing_the_window_ends_the_program():
    env = make("Collision", render_mode="human")
    env.reset()
    pygame.event.post(pygame.event.Event(pygame.WINDOWCLOSE, window=window(env)))
    with pytest.raises(SystemExit) as ended:
        env.step(0)
    assert ended.value.code == 0


@pytest.mark.skipif("sys.platform != 'linux'")
def test_no_display_and_no_banner():
    bare = dict.fromkeys(["SDL_VIDEODRIVER", "DISPLAY", "WAYLAND_DISPLAY", "PYGAME_HIDE_SUPPORT_PROMPT"])
    code = "import offpol_gym; e = offpol_gym.TabularEnv('FourRooms', '{}'); e.reset(); e.render()"
    quiet = python("-c", code.format("rgb_array"), env=bare)
    assert (quiet.returncode, quiet.stdout, quiet.stderr) == (0, "", "")
    last = python("-c", code.format("human"), env=bare).stderr.splitlines()[-1]
    assert "rgb_array" in last and "--gif" in last
