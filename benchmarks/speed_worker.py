"""One measurement for ``benchmarks.speed``, in a process of its own. Prints its result as JSON."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

TTPO_VARIANTS: dict[str, dict[str, Any]] = {
    "ttpo": {"search": "peak"},
    "ttpo_no_search": {"max_searches": 0},
    "ttpo_torch": {"search": "peak", "fast_mlp": False},
}


def is_atari(task: str) -> bool:
    return "NoFrameskip" in task


def make_env(task: str, n_envs: int) -> VecEnv:
    if is_atari(task):
        import ale_py

        gym.register_envs(ale_py)
        return VecFrameStack(make_atari_env(task, n_envs, seed=0), 4)
    env = make_vec_env(task, n_envs, seed=0)
    return env if task == "CartPole-v1" else VecNormalize(env)


def make_model(contender: str, task: str, n_envs: int, n_steps: int) -> Any:
    """Default hyperparameters, except on Atari, where everyone uses the zoo's batch sizes."""
    arguments: dict[str, Any] = {"policy": "MlpPolicy", "env": make_env(task, n_envs), "n_steps": n_steps, "seed": 0}
    if is_atari(task):
        arguments |= {"policy": "CnnPolicy", "batch_size": 256, "n_epochs": 4}
    if contender == "ppo":
        return PPO(**arguments, device="cpu")
    if contender == "sbx":
        import sbx

        return sbx.PPO(**arguments).learn(2 * n_envs * n_steps)  # compiling is not counted against it
    from sb3_ttpo import TTPO  # not above, so that PPO's peak memory holds nothing of ours

    if not is_atari(task):  # Loading the compiled code is not counted either.
        TTPO("MlpPolicy", make_env(task, 1), n_steps=64, n_epochs=1, device="cpu", max_searches=0).learn(1)
    return TTPO(**arguments, device="cpu", **TTPO_VARIANTS[contender])


def make_floor(task: str, n_envs: int, n_steps: int) -> Callable[[], None]:
    """One rollout's worth of ``VecEnv.step`` with ready-made actions."""
    env = make_env(task, n_envs)
    env.reset()
    env.action_space.seed(0)
    actions = np.array([[env.action_space.sample() for _ in range(n_envs)] for _ in range(n_steps)])

    def step_all() -> None:
        for batch in actions:
            env.step(batch)

    return step_all


def measure(task: str, contenders: list[str], n_envs: int, n_steps: int, updates: int) -> dict[str, Any]:
    """The contenders take turns, one update each, so that a drift in the machine's speed hits all alike.

    All of ``learn`` is timed, TTPO's replay test of the env too.
    """
    models = {name: make_model(name, task, n_envs, n_steps) for name in contenders if name != "floor"}
    floor = make_floor(task, n_envs, n_steps) if "floor" in contenders else lambda: None
    seconds, shares = dict.fromkeys(contenders, 0.0), []
    for _ in range(updates):
        for name in contenders:
            start = time.perf_counter()
            if name == "floor":
                floor()
            else:
                models[name].learn(n_envs * n_steps, reset_num_timesteps=False)
            seconds[name] += time.perf_counter() - start
        if "ttpo" in models:
            shares.append(float(models["ttpo"].rollout_buffer.in_branch.mean()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {
        "us_per_step": {name: round(1e6 * spent / (updates * n_envs * n_steps), 1) for name, spent in seconds.items()},
        "branch_share": round(float(np.mean(shares)), 4) if shares else None,
        "peak_mb": round(peak),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
