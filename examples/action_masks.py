"""Taxi with its illegal moves masked. Needs the `contrib` extra. Usage: python examples/action_masks.py [steps]"""

import sys

import gymnasium as gym
from sb3_contrib.common.wrappers import ActionMasker

from sb3_ttpo import MaskableTTPO  # was: from sb3_contrib import MaskablePPO


def legal_moves(env):
    taxi = env.unwrapped
    return taxi.action_mask(taxi.s).astype(bool)


env = ActionMasker(gym.make("Taxi-v4"), legal_moves)
model = MaskableTTPO("MlpPolicy", env, seed=0, verbose=1, device="cpu")
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)

observation, _ = env.reset()
action, _ = model.predict(observation, action_masks=env.action_masks())
print(f"First move: {action}, one of the legal {env.action_masks().nonzero()[0]}")
