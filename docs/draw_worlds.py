"""Draw the README's still: python docs/draw_worlds.py FILE"""

import sys

import gymnasium as gym
from PIL import Image


def frame(name, start, actions, **kwargs):
    env = gym.make(f"offpol_gym:OffPolicy/{name}-v0", render_mode="rgb_array", **kwargs)
    env.reset(seed=0, options={"state": start})
    for action in actions:
        env.step(action)
    return Image.fromarray(env.render())


rooms = frame("HighVarianceFourRooms", 11, [3, 3, 3, 3, 3, 0], prediction=6)
others = [frame("Collision", 2, [0, 0, 0, 0]), frame("Baird", 3, [])]
height = rooms.height // 2
others = [image.resize((image.width * height // image.height, height), Image.Resampling.LANCZOS) for image in others]
sheet = Image.new("RGB", (rooms.width + others[0].width, rooms.height))
sheet.paste(rooms)
for row, image in enumerate(others):
    sheet.paste(image, (rooms.width, row * height))
sheet.save(sys.argv[1], optimize=True)
