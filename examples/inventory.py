"""Order stock against random demand. Most of a day's profit is luck, so TTPO plays each stretch twice with the same."""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ttpo import TTPO


class Inventory(gym.Env):
    """An order arrives three days later. Demand that can't be met is lost, and stock costs money overnight."""

    observation_space = gym.spaces.Box(0, np.inf, (3,))
    action_space = gym.spaces.Discrete(13)
    price, cost, rent, days = 5.0, 2.0, 0.25, 200

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.stock, self.on_the_way, self.day = 10, [5, 5], 0
        return self._observe(), {}

    def step(self, order: Any) -> Any:
        sold = min(self.stock, int(self.np_random.geometric(1 / 6)) - 1)
        profit = self.price * sold - self.cost * int(order) - self.rent * (self.stock - sold)
        self.stock = min(60, self.stock - sold + self.on_the_way.pop(0))
        self.on_the_way.append(int(order))
        self.day += 1
        return self._observe(), profit, False, self.day == self.days, {}

    def _observe(self) -> np.ndarray:
        return np.array([self.stock, *self.on_the_way], np.float32) / 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    steps = parser.parse_args().steps
    for search in ("off", "pairs"):
        env = VecNormalize(make_vec_env(Inventory, seed=0), norm_obs=False)
        model = TTPO("MlpPolicy", env, search=search, seed=0, device="cpu").learn(steps)
        profit, spread = evaluate_policy(model, make_vec_env(Inventory, 100, seed=1), 100, deterministic=False)
        print(f"Profit with search={search!r}: {profit:.0f} +- {np.divide(spread, 10):.0f}")


if __name__ == "__main__":
    main()
