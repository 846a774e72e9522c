"""TTPO's time over PPO's on envs that are costly to save or restore. It rewrites the table in docs/snapshots.md."""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from threadpoolctl import threadpool_limits

from benchmarks.arguments import positive
from benchmarks.control.tasks import ZOO_TASKS
from benchmarks.machine import DOCS, commit, processor
from benchmarks.markdown import publish, table
from sb3_ttpo import TTPO


@dataclass
class Particle:
    age: int = 0


class Burdened(gym.Wrapper):
    """CartPole with further state, which each step changes."""

    def __init__(self, burden: Any, change: Callable[[Any], Any]):
        super().__init__(gym.make("CartPole-v1"))
        self.burden, self._change = burden, change

    def step(self, action: Any) -> Any:
        self._change(self.burden)
        return self.env.step(action)


def _age(particles: list[Particle]) -> None:
    for particle in particles:
        particle.age += 1


def _growing_log() -> gym.Env:
    return Burdened([], lambda log: log.append({"step": len(log), "note": "taken"}))


_LANDER = ZOO_TASKS["LunarLander-v3"]
ENVS: dict[str, tuple[Any, int, dict[str, Any]]] = {
    "a log that grows at each step": (_growing_log, 1, {}),
    "300 objects that all change": (lambda: Burdened([Particle() for _ in range(300)], _age), 1, {}),
    "a 2 MB array that all changes": (lambda: Burdened(np.zeros(1 << 18), lambda x: np.add(x, 1, out=x)), 1, {}),
    "LunarLander-v3, the zoo's settings": ("LunarLander-v3", _LANDER.n_envs, _LANDER.ppo),
}


def _seconds(model: Any, steps: int) -> float:
    started = time.process_time()
    model.learn(steps, reset_num_timesteps=False)
    return time.process_time() - started


def measure(name: str, turns: int) -> list[str]:
    """The contenders take turns of 8,192 steps, or of one update if that is more."""
    make, n_envs, settings = ENVS[name]
    contenders: list[Any] = [(PPO, {}), (TTPO, {}), (TTPO, {"search": "paper"})]
    models = [
        cls(env=make_vec_env(make, n_envs, seed=0), seed=0, **{"policy": "MlpPolicy"} | settings, **search)
        for cls, search in contenders
    ]
    seconds, shares = np.zeros(len(models)), np.zeros(len(models))
    for _ in range(turns):
        seconds += [_seconds(model, 8192) for model in models]
        shares += [np.mean(getattr(model.rollout_buffer, "in_branch", 0)) / turns for model in models]
    return [name, *(f"{seconds[i] / seconds[0]:.2f} ({shares[i]:.0%})" for i in (1, 2))]


def growth_of_step_time() -> float:
    """With the paper's search on a growing log: the time of the last fifth of a run, over that of the first."""
    model, clock = TTPO("MlpPolicy", _growing_log(), seed=0, search="paper"), []

    def note_time(variables: Any, _: Any) -> bool:
        if variables["self"].num_timesteps % 20_480 in (0, 1):
            clock.append(time.process_time())
        return True

    model.learn(102_400, note_time)
    return (clock[-1] - clock[-2]) / (clock[1] - clock[0])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.snapshot_costs", description=__doc__)
    parser.add_argument("--turns", type=positive, default=4)
    turns = parser.parse_args().turns
    warnings.simplefilter("ignore")
    th.set_num_threads(1)
    TTPO("MlpPolicy", "CartPole-v1", n_steps=64).learn(1)  # Loading the compiled code is not counted.
    with threadpool_limits(1):
        rows, growth = [measure(name, turns) for name in ENVS], growth_of_step_time()
    text = (
        f"{table(['env', 'default', '`paper`'], rows)}\n\n"
        f"Over 102,400 steps of the growing log, the last fifth takes {growth:.2f} times as long as the first.\n"
        f"Measured in {turns} turns on one core of {processor()}, at commit {commit()}."
    )
    publish(DOCS / "snapshots.md", "snapshot_costs", text)
    print(text)


if __name__ == "__main__":
    main()
