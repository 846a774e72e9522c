"""A maze that pays only at its exit: PPO never gets there, and TTPO learns the way. The second half of `make demo`."""

import argparse
from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ttpo import TTPO, draw_exploration

LAYOUT = (
    "#########",
    "#S      #",
    "####### #",
    "#     # #",
    "# ### # #",
    "#E#     #",
    "#########",
)


class Maze(gym.Env):
    """A point moves from S to E in at most 300 small steps. It sees only its position, scaled to about -2 to 2."""

    observation_space = gym.spaces.Box(-3, 3, (2,))
    action_space = gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.time = 1.5 + self.np_random.uniform(-0.2, 0.2, 2), 0
        return self._observe(), {}

    def step(self, action):
        for move in np.diag(0.25 * action):  # One axis at a time, so that it slides along a wall.
            if square_at(self.position + move) != "#":
                self.position = self.position + move
        self.time += 1
        is_out = square_at(self.position) == "E"
        return self._observe(), float(is_out), is_out, self.time == 300, {}

    def _observe(self):
        return (self.position / 2 - 2).astype(np.float32)


def square_at(position):
    return LAYOUT[int(position[1])][int(position[0])]


class Episodes(BaseCallback):
    """Keeps the timestep and the return of each ordinary episode. Branches have no ``info["episode"]``."""

    def __init__(self):
        super().__init__()
        self.ended = []

    def _on_step(self):
        self.ended += [(self.num_timesteps, i["episode"]["r"]) for i in self.locals["infos"] if "episode" in i]
        return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=80_000)
    parser.add_argument("--output", type=Path, default=Path("runs/demo"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # On a busy machine, more threads make SB3's small networks many times slower.

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for algorithm in (PPO, TTPO):
        model, episodes = algorithm("MlpPolicy", Maze(), seed=0, device="cpu"), Episodes()
        model.learn(arguments.steps, episodes, progress_bar=True)
        success, _ = evaluate_policy(model, make_vec_env(Maze, 10, seed=1000), 50, deterministic=False)
        print(f"{algorithm.__name__} leaves the maze in {success:.0%} of 50 episodes, without search")
        steps, returns = np.array(episodes.ended).T
        recent_means = [returns[max(0, end - 19) : end + 1].mean() for end in range(len(returns))]
        left.plot(steps, recent_means, label=algorithm.__name__)

    left.set(title="The maze, one seed", xlabel="steps, branches included", ylabel="success in the last 20 episodes")
    left.xaxis.set_major_formatter(lambda step, _: f"{step / 1000:g}k")
    left.legend(loc="upper left")
    walls = [[square == "#" for square in row] for row in LAYOUT]
    right.imshow(walls, cmap="Greys", vmax=2.5, extent=(0, len(LAYOUT[0]), len(LAYOUT), 0))
    draw_exploration(model, position=lambda observation: 2 * (observation + 2), axes=right)
    right.set(title="What TTPO explored, from the top left", xticks=[], yticks=[])
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "maze.png", dpi=110)
    print(f"Wrote maze.png to {arguments.output}")


if __name__ == "__main__":
    main()
