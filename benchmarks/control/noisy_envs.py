"""Envs in which luck drowns much of what the policy does."""

import random
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.planning_tasks import Servers
from examples.inventory import Inventory


class Battery(gym.Env):
    """Trade power beside a house's random load, at a price that follows the time of day, drifts and may spike."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,))
    action_space = gym.spaces.Box(-1, 1, (1,))
    capacity, efficiency, hours = 6.0, 0.9, 168

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.charge, self.hour, self.drift, self.price = self.capacity / 2, 0, 0.0, 1.0
        return self._observe(), {}

    def step(self, action: Any) -> Any:
        change = min(max(float(action[0]), -self.charge), self.capacity - self.charge)
        bought = change / self.efficiency if change > 0 else change
        bill = self.price * (bought + self.np_random.exponential(2.0))
        self.charge, self.hour = self.charge + change, self.hour + 1
        self.drift = 0.8 * self.drift + 0.2 * self.np_random.normal()
        spike = 3.0 * (self.np_random.random() < 0.02)
        self.price = 1 + 0.4 * float(np.sin(self.hour * np.pi / 12)) + self.drift + spike
        return self._observe(), -bill, False, self.hour == self.hours, {}

    def _observe(self) -> np.ndarray:
        angle = self.hour * np.pi / 12
        return np.array([self.charge, self.price, np.sin(angle), np.cos(angle)], np.float32)


class Seats(gym.Env):
    """Accept or turn away each of 120 offers for 30 seats. Later ones are higher. It draws from ``random``."""

    observation_space = gym.spaces.Box(0, np.inf, (3,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        self.seats, self.offers_left, self.fare = 30, 120, 0.5
        return self._observe(), {}

    def step(self, accepts: Any) -> Any:
        income = self.fare * int(accepts)
        self.seats, self.offers_left = self.seats - int(accepts), self.offers_left - 1
        self.fare = random.lognormvariate(-self.offers_left / 120, 0.8)
        return self._observe(), income, not (self.seats and self.offers_left), False, {}

    def _observe(self) -> np.ndarray:
        return np.array([self.seats, self.offers_left, self.fare], np.float32)


class Newsvendor(gym.Env):
    """or-gym's newsvendor (Hubbs et al., 2020), which draws from ``np.random``. An action orders from 0 to 200."""

    observation_space = gym.spaces.Box(0, np.inf, (10,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self) -> None:
        _require("or_gym")
        for name in ("", ".core", ".envs", ".envs.registration", ".spaces", ".utils"):  # It was written for Gym.
            sys.modules.setdefault(f"gym{name}", import_module(f"gymnasium{name}"))
        self.inner = import_module("or_gym.envs.classic_or.newsvendor").NewsvendorEnv()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self.inner.reset(), {}

    def step(self, action: Any) -> Any:
        observation, reward, is_over, _ = self.inner.step(100 * (float(action[0]) + 1))
        return observation, float(reward), is_over, False, {}


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise ValueError(f"This task needs a package. Run: pip install --no-deps {package.replace('_', '-')}")


def _reservoir() -> gym.Env:
    """MO-Gymnasium's dam (Castelletti et al., 2012), with its two costs added up. An action releases from 0 to 100."""
    _require("mo_gymnasium")
    dam = import_module("mo_gymnasium.envs.water_reservoir.dam_env").DamEnv()
    dam = gym.wrappers.TransformReward(dam, lambda costs: float(np.sum(np.asarray(costs))))
    return gym.wrappers.TransformAction(dam, lambda action: 50 * (action + 1), gym.spaces.Box(-1, 1, (1,)))


def _blackjack() -> gym.Env:
    return gym.wrappers.FlattenObservation(gym.make("Blackjack-v1"))


NOISY_DEV: dict[str, Any] = {"Inventory": Inventory, "Servers": Servers, "Battery": Battery}
NOISY_TEST: dict[str, Any] = {
    "Seats": Seats,
    "Newsvendor": Newsvendor,
    "Reservoir": _reservoir,
    "Blackjack": _blackjack,
}
NOISY_TASKS = NOISY_DEV | NOISY_TEST
