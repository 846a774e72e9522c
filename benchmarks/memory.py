"""Tasks that need memory. ``run`` adds what is missing to results/memory.json, and ``report`` rewrites the docs."""

import argparse
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
from rl_zoo3.wrappers import MaskVelocityWrapper
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize, sync_envs_normalization
from torch import nn

from benchmarks import statistics
from benchmarks.arguments import positive
from benchmarks.files import add_result, read_results
from benchmarks.machine import DOCS, RESULTS, commit
from benchmarks.markdown import publish, table
from examples.memory import SETTINGS, TMaze, open_forget_gates
from sb3_ttpo import TTPO
from sb3_ttpo.recurrent import RecurrentTTPO

FRAMES, EPISODES = 32, 100  # The stack holds a whole episode of the T-maze.
WAYS: dict[str, tuple[Any, dict[str, str]]] = {
    "RecurrentTTPO": (RecurrentTTPO, {}),
    "RecurrentTTPO, search off": (RecurrentTTPO, {"search": "off"}),
    "RecurrentPPO": (RecurrentPPO, {}),
    "stacked frames, TTPO": (TTPO, {}),
    "stacked frames, search off": (TTPO, {"search": "off"}),
}


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    steps: int
    n_envs: int
    settings: dict[str, Any]


# The RL Zoo's settings for RecurrentPPO.
_NETWORK = {"policy_kwargs": {"ortho_init": False, "activation_fn": nn.ReLU, "lstm_hidden_size": 64, "net_arch": [64]}}
_CARTPOLE = _NETWORK | {"n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98, "n_epochs": 20}
_DECAY = {"learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.2 * left}
_PENDULUM = _NETWORK | {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4}
TASKS = {
    "T-maze": Task(TMaze, 300_000, 8, SETTINGS | {"policy_kwargs": {"lstm_hidden_size": 64}}),
    "CartPoleNoVel": Task(lambda: MaskVelocityWrapper(gym.make("CartPole-v1")), 100_000, 8, _CARTPOLE | _DECAY),
    "PendulumNoVel": Task(lambda: MaskVelocityWrapper(gym.make("Pendulum-v1")), 100_000, 4, _PENDULUM),
}


def measure(task: Task, way: str, seed: int) -> float:
    """The mean return of fresh episodes, with sampled actions and without search."""
    (algorithm, search), is_maze = WAYS[way], task.make is TMaze

    def build(n_envs: int, seed: int) -> VecEnv:
        env = make_vec_env(task.make, n_envs, seed)
        if algorithm is TTPO:
            return VecFrameStack(env, FRAMES)
        return env if is_maze else VecNormalize(env, gamma=task.settings["gamma"])

    policy = {"policy": "MlpPolicy", "policy_kwargs": None} if algorithm is TTPO else {"policy": "MlpLstmPolicy"}
    model = algorithm(env=build(task.n_envs, 100 * seed), seed=seed, device="cpu", **task.settings | policy | search)
    (open_forget_gates(model) if is_maze and algorithm is not TTPO else model).learn(task.steps)
    if isinstance(scoring := build(20, 1_000_000), VecNormalize):
        sync_envs_normalization(model.env, scoring)
        scoring.training = False
    return float(evaluate_policy(model, scoring, EPISODES, deterministic=False)[0])  # type: ignore[arg-type]


def report(results: dict[str, Any]) -> str:
    rows = []
    for task, way in product(TASKS, WAYS):
        if returns := [each["return"] for name, each in results.items() if name.startswith(f"{task} | {way} | ")]:
            mean = statistics.mean(returns)
            figure = f"{mean.within(0, 1):.2f}" if task == "T-maze" else f"{mean:.0f}"
            rows.append([task, f"{TASKS[task].steps:,}", way, len(returns), figure])
    return table(["task", "steps", "trained by", "seeds", "return, with its 95% interval"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    parser.add_argument("command", choices=["run", "report"])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS), metavar="WAY")
    parser.add_argument("--seeds", type=positive, default=5)
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of memory.json")
    arguments = parser.parse_args()
    path = arguments.results / "memory.json"
    warnings.simplefilter("ignore")
    if arguments.command == "report":
        return publish(DOCS / "recurrent.md", "memory", report(read_results(path)))
    for seed, task, way in product(range(arguments.seeds), arguments.tasks, arguments.ways):
        is_wanted = task == "T-maze" or WAYS[way][0] is not TTPO
        if is_wanted and (name := f"{task} | {way} | {seed}") not in read_results(path):
            add_result(path, name, {"commit": commit(), "return": measure(TASKS[task], way, seed)})


if __name__ == "__main__":
    main()
