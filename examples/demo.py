"""Train Hopper-v5 with search, then draw the learning curve and one search tree. This is `make demo`."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization

from sb3_ttpo import TTPO, draw_tree


class Watch(BaseCallback):
    """Keeps the trunk episodes' returns, and the tree in which search changed the outcome most."""

    def __init__(self):
        super().__init__()
        self.episodes, self.tree, self.tree_timestep, self.tree_gain = [], None, 0, -np.inf

    def _on_step(self):
        self.episodes += [(self.num_timesteps, i["episode"]["r"]) for i in self.locals["infos"] if "episode" in i]
        return True

    def _on_rollout_end(self):
        for tree in self.model.rollout_buffer.trees:
            ends = [tree.depth(rollout) + len(tree.values(rollout)) for rollout in range(len(tree))]
            if len(tree) > 1 and (gain := (len(tree) - 1) * (max(ends[1:]) - ends[0])) > self.tree_gain:
                self.tree, self.tree_timestep, self.tree_gain = tree, self.num_timesteps, gain


def evaluate(model):
    env = VecNormalize(make_vec_env("Hopper-v5", n_envs=10, seed=1000), training=False)
    sync_envs_normalization(model.get_env(), env)
    return "{:.0f} +/- {:.0f}".format(*evaluate_policy(model, env, n_eval_episodes=10, deterministic=False))


def draw_curve(axes, episodes):
    steps, returns = np.array(episodes).T
    window = min(30, len(returns))
    axes.plot(steps, returns, ".", markersize=3, color="0.75", label="trunk episode")
    axes.plot(steps[window - 1 :], np.convolve(returns, np.ones(window) / window, "valid"), label=f"mean of {window}")
    axes.set(title="Hopper-v5, one seed", xlabel="steps, branches included", ylabel="return")
    axes.xaxis.set_major_formatter(lambda step, _: f"{step / 1000:g}k")
    axes.legend(loc="upper left")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150_000)
    parser.add_argument("--output", type=Path, default=Path("runs/demo"))
    arguments = parser.parse_args()

    env = VecNormalize(make_vec_env("Hopper-v5", seed=0))
    model = TTPO("MlpPolicy", env, seed=0, device="cpu")
    print(f"Return before training, without search: {evaluate(model)}")
    watch = Watch()
    model.learn(arguments.steps, watch, progress_bar=True)
    print(f"Return after training, without search:  {evaluate(model)}")

    arguments.output.mkdir(parents=True, exist_ok=True)
    model.save(arguments.output / "model")
    env.save(arguments.output / "normalizer.pkl")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    draw_curve(left, watch.episodes)
    if watch.tree is not None:
        draw_tree(watch.tree, right).set_title(f"One search tree, at {watch.tree_timestep:,} steps")
    figure.savefig(arguments.output / "demo.png", dpi=110)
    print(f"Wrote model.zip, normalizer.pkl and demo.png to {arguments.output}")


if __name__ == "__main__":
    main()
