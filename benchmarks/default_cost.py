"""The time of the default over that of search off, for the table in docs/speed.md. Run it on an idle machine."""

import time
import warnings

import numpy as np
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from threadpoolctl import threadpool_limits

from benchmarks.machine import DOCS, commit, processor
from benchmarks.markdown import publish, table
from sb3_ttpo import TTPO

TASKS = ("CartPole-v1", "Pendulum-v1", "Hopper-v5")
TURNS = {1: (10, 5), 64: (4, 1)}  # By the number of envs: how many, and the updates in each.


def measure(task: str, n_envs: int) -> list[str]:
    """With SB3's hyperparameters. The two take turns from the start of training."""
    envs = [make_vec_env(task, n_envs, seed=0) for _ in range(2)]
    models = [
        TTPO("MlpPolicy", env if task == "CartPole-v1" else VecNormalize(env), search=search, seed=0, device="cpu")
        for env, search in zip(envs, ("off", "auto"), strict=True)
    ]
    (turns, updates), seconds, shares = TURNS[n_envs], np.zeros(2), []
    for _ in range(turns):
        for number, model in enumerate(models):
            started = time.process_time()
            model.learn(updates * model.n_steps * n_envs, reset_num_timesteps=False)
            seconds[number] += time.process_time() - started
        shares.append(models[1].rollout_buffer.in_branch.mean())
    steps = models[0].num_timesteps
    times = [f"{1e6 * each / steps:.0f}" for each in seconds]
    return [task, str(n_envs), f"{steps:,}", *times, f"{seconds[1] / seconds[0]:.2f}x", f"{np.mean(shares):.0%}"]


def main() -> None:
    warnings.simplefilter("ignore")
    th.set_num_threads(1)
    TTPO("MlpPolicy", VecNormalize(make_vec_env("Pendulum-v1")), n_steps=64).learn(1)  # Loading is not counted.
    with threadpool_limits(1):
        rows = [measure(task, n_envs) for n_envs in TURNS for task in TASKS]
    header = ["task", "envs", "steps", "search off, us/step", "default, us/step", "ratio", "branch steps"]
    text = f"{table(header, rows)}\n\nMeasured on one core of {processor()}, at commit {commit()}."
    publish(DOCS / "speed.md", "default_cost", text)
    print(text)


if __name__ == "__main__":
    main()
