"""Train on your own env. Most need nothing; this one holds a generator, so it says how to save its state."""

import itertools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from sb3_ttpo import TTPO, check_snapshots

WEEK = (1, 1, 2, 2, 3, 5, 4)  # mean demand, Monday to Sunday


class Shop(gym.Env):
    """Order stock each day for four weeks. Sales earn money; orders and storage cost it."""

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(0, np.inf, shape=(3,))
        self.action_space = gym.spaces.Discrete(6)
        self.set_snapshot_state((0, 0))

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.set_snapshot_state((0, 0))
        return self._observe(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.stock += int(action)
        sold = min(self.stock, self.np_random.poisson(next(self.demand)))
        self.stock -= sold
        self.day += 1
        reward = 0.2 * sold - 0.1 * int(action) - 0.02 * self.stock
        return self._observe(), reward, self.day == 28, False, {}

    def _observe(self) -> np.ndarray:
        return np.array([self.stock / 10, WEEK[self.day % 7] / 5, self.day / 28], dtype=np.float32)

    # Without these two methods, TTPO refuses the env and names `Shop.demand`. It takes care of `np_random` itself.
    def get_snapshot_state(self) -> tuple[int, int]:
        return self.day, self.stock

    def set_snapshot_state(self, state: tuple[int, int]) -> None:
        self.day, self.stock = state
        self.demand: Iterator[int] = (WEEK[day % 7] for day in itertools.count(self.day))


def mean_return(model: TTPO) -> float:
    env = Monitor(Shop())
    env.reset(seed=1)
    returns, _ = evaluate_policy(model, env, n_eval_episodes=50, return_episode_rewards=True)
    return float(np.mean(returns))


if __name__ == "__main__":
    print(check_snapshots(Shop()))  # optional: TTPO runs the same check before it trains
    model = TTPO("MlpPolicy", Shop(), seed=0, device="cpu")
    print(f"Mean return before training: {mean_return(model):.2f}")
    model.learn(30_000)
    print(f"Mean return after training: {mean_return(model):.2f}")
