"""Other authors' tasks, of the kinds that people bring. They were named before exploring was tuned."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FlattenObservation, TransformAction
from stable_baselines3.common.envs import BitFlippingEnv

from benchmarks.control.sparse_envs import make_sparse_env
from ttpo_core.extras import require


class Masked(gym.Wrapper):
    """Offers the mask that an env puts in its info or its observation in the way that ``MaskablePPO`` asks for it."""

    def reset(self, **kwargs: Any) -> Any:
        observation, info = self.env.reset(**kwargs)
        self._note_mask(observation, info)
        return observation, info

    def step(self, action: Any) -> Any:
        observation, *outcome, info = self.env.step(int(action))
        self._note_mask(observation, info)
        return observation, *outcome, info

    def _note_mask(self, observation: Any, info: dict[str, Any]) -> None:
        self._mask = np.array((observation if isinstance(observation, dict) else info)["action_mask"], dtype=bool)

    def action_masks(self) -> np.ndarray:
        return self._mask if self._mask.any() else ~self._mask  # Where nothing fits, any action ends the episode.


def _from(package: str, name: str) -> gym.Env:
    require("everyday", package)
    return gym.make(f"{package}:{name}", disable_env_checker=True)


def _inventory() -> gym.Env:
    """PPO's first actions lie about -1 to 1, and this env's orders from 0 to 100."""
    env = _from("or_gymnasium", "InvManagement-v1")
    most = env.action_space.high  # type: ignore[attr-defined]
    return TransformAction(env, lambda action: np.round((action + 1) / 2 * most), gym.spaces.Box(-1, 1, most.shape))


def minatar(game: str) -> gym.Env:
    require("everyday", "minatar")
    return FlattenObservation(gym.wrappers.TimeLimit(import_module("minatar.gym").BaseEnv(game), 1000))


class Everyday(NamedTuple):
    kind: str
    make: Callable[[], gym.Env]
    steps: int = 50_000
    normalize: bool = False
    has_masks: bool = False


EVERYDAY_TASKS = {
    "everyday/FrozenLake-v1": Everyday("toy text", partial(gym.make, "FrozenLake-v1")),
    "everyday/Blackjack-v1": Everyday("toy text", lambda: FlattenObservation(gym.make("Blackjack-v1"))),
    "everyday/Taxi-v4": Everyday("toy text", partial(gym.make, "Taxi-v4"), 100_000),
    "everyday/Taxi-v4, masked": Everyday("masks", lambda: Masked(gym.make("Taxi-v4")), has_masks=True),
    "everyday/Knapsack-v3": Everyday(
        "masks", lambda: FlattenObservation(Masked(_from("or_gymnasium", "Knapsack-v3"))), 50_000, True, True
    ),
    "everyday/VMPacking-v0": Everyday(
        "scheduling", lambda: FlattenObservation(Masked(_from("or_gymnasium", "VMPacking-v0"))), 50_000, True, True
    ),
    "everyday/InvManagement-v1": Everyday("inventory", _inventory, normalize=True),
    "everyday/BitFlipping": Everyday("goal", partial(BitFlippingEnv, 12, max_steps=12)),
    "everyday/PointMaze_UMaze-v3": Everyday(
        "goal", partial(_from, "gymnasium_robotics", "PointMaze_UMaze-v3"), 100_000, normalize=True
    ),
    "everyday/MinAtar Breakout": Everyday("game", partial(minatar, "breakout")),
    "everyday/LavaCrossingS9N1": Everyday("game", partial(make_sparse_env, "MiniGrid-LavaCrossingS9N1-v0", 0)),
    "everyday/LunarLander-v3": Everyday("Box2D", partial(gym.make, "LunarLander-v3"), 100_000, normalize=True),
    "everyday/InvertedPendulum-v5": Everyday("MuJoCo", partial(gym.make, "InvertedPendulum-v5"), 25_000, True),
    "everyday/Reacher-v5": Everyday("MuJoCo", partial(gym.make, "Reacher-v5"), normalize=True),
}
