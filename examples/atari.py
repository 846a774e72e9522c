"""Breakout with the paper's settings. Needs the `atari` extra. Usage: python examples/atari.py [steps]"""

import sys

import ale_py
import gymnasium as gym
from stable_baselines3.common.env_util import make_atari_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecFrameStack

from sb3_ttpo import PAPER_SEARCH, TTPO

gym.register_envs(ale_py)

env = make_atari_env("BreakoutNoFrameskip-v4", n_envs=8, seed=0, wrapper_kwargs={"action_repeat_probability": 0.25})
model = TTPO(
    "CnnPolicy",
    VecFrameStack(env, n_stack=4),
    learning_rate=LinearSchedule(2.5e-4, 0.0, 1.0),
    n_steps=128,
    batch_size=256,
    n_epochs=4,
    clip_range=0.1,
    clip_range_vf=0.1,
    pessimistic_vf_clip=True,
    ent_coef=0.01,
    vf_coef=0.25,
    seed=0,
    verbose=1,
    **PAPER_SEARCH,  # sticky actions make the game stochastic, so its backup="auto" settles on the mean
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
model.save("runs/breakout")
