"""How far exploring gets in Montezuma's Revenge. It measures the search, not the policy, which is too small to play."""

import argparse
import json
from pathlib import Path
from typing import Any

import ale_py
import gymnasium as gym
from stable_baselines3.common.atari_wrappers import AtariWrapper
from stable_baselines3.common.callbacks import BaseCallback

from benchmarks.arguments import positive
from benchmarks.files import replacing
from benchmarks.machine import RESULTS, commit
from sb3_ttpo import TTPO, Explore

ROOM_ADDRESS = 3  # in the console's memory


class Progress(BaseCallback):
    """Notes the step at which each room was first seen, by the trunk or by a branch."""

    def __init__(self, emulator: Any):
        super().__init__()
        self._emulator = emulator
        self.rooms: dict[int, int] = {}

    def _on_step(self) -> bool:
        self.rooms.setdefault(int(self._emulator.getRAM()[ROOM_ADDRESS]), self.num_timesteps)
        return True


def explore(steps: int, seed: int) -> dict[str, Any]:
    gym.register_envs(ale_py)
    game: Any = gym.make("MontezumaRevengeNoFrameskip-v4")
    env = AtariWrapper(game, noop_max=0, terminal_on_life_loss=False, clip_reward=False)
    search, progress = Explore(), Progress(game.unwrapped.ale)
    TTPO("MlpPolicy", env, n_epochs=2, batch_size=256, ent_coef=0.01, seed=seed, search=search).learn(steps, progress)
    best = search.best_episode
    figures = {"best_score": best and best.total_reward, "best_score_step": best and best.timestep}
    return {"steps": steps, "seed": seed, **figures, "first_step_in_room": progress.rooms, "commit": commit()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.montezuma", description=__doc__)
    parser.add_argument("--steps", type=positive, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=RESULTS / "montezuma.json")
    arguments = parser.parse_args()
    text = json.dumps(explore(arguments.steps, arguments.seed), indent=2)
    with replacing(arguments.output) as file:
        file.write(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
