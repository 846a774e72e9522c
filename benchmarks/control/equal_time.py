"""SB3's own PPO on a budget of CPU seconds, to compare at equal time."""

import time
from collections.abc import Callable
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

_ENDLESS = 10**12


class Deadline(BaseCallback):
    """Ends training after the update in which the time runs out, so that no collected step is wasted."""

    def __init__(self, seconds: float, clock: Callable[[], float]):
        super().__init__()
        self._seconds, self._clock = seconds, clock
        self.remaining = 1.0
        """The share of the time that was left when this rollout began."""

    def _on_training_start(self) -> None:
        self._started = self._clock()

    def _on_rollout_start(self) -> None:
        self.remaining = 1 - (self._clock() - self._started) / self._seconds

    def _on_step(self) -> bool:
        return self.remaining > 0


def train_for(
    seconds: float, env: VecEnv, settings: dict[str, Any], clock: Callable[[], float] = time.process_time
) -> PPO:
    """A schedule of the learning rate runs over the time, so PPO gets all of it however few steps fit."""
    deadline = Deadline(seconds, clock)
    if callable(schedule := settings.get("learning_rate")):
        settings = settings | {"learning_rate": lambda _: schedule(deadline.remaining)}
    return PPO(env=env, **settings).learn(_ENDLESS, deadline)
