"""One run, through the public API: train, then score the final policy without search."""

import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize, sync_envs_normalization

from benchmarks.control.suites import ATARI_PPO, MUJOCO_PPO, Run
from sb3_ttpo import TTPO
from ttpo_core.extras import require

EVAL_EPISODES = 20
EVAL_SEED_OFFSET = 1_000_000
CURVE_POINTS = 50
TAIL_UPDATES = 100  # the paper's tail is its last 100 logged points


class ReturnFromRoot(gym.Wrapper):
    """Reports the return of every episode, a branch's with its prefix: the total is restored like any other state."""

    def reset(self, **kwargs: Any) -> Any:
        self.total = 0.0
        return self.env.reset(**kwargs)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.total += float(reward)
        if terminated or truncated:
            info["return_from_root"] = self.total
        return observation, reward, terminated, truncated, info


class EpisodeLog(BaseCallback):
    """Keeps ``(timestep, return)`` for trunk episodes, and for all episodes, and counts branch steps."""

    def __init__(self) -> None:
        super().__init__()
        self.trunk: list[tuple[int, float]] = []
        self.with_branches: list[tuple[int, float]] = []
        self.branch_steps = 0

    def _on_step(self) -> bool:
        for info in self.locals["infos"]:
            if "episode" in info:
                self.trunk.append((self.num_timesteps, float(info["episode"]["r"])))
            if "return_from_root" in info:
                self.with_branches.append((self.num_timesteps, info["return_from_root"]))
        return True

    def _on_rollout_end(self) -> None:
        self.branch_steps += int(np.sum(getattr(self.locals["rollout_buffer"], "in_branch", 0)))


class RandomPolicy:
    def __init__(self, action_space: gym.Space, seed: int):
        self.action_space = action_space
        action_space.seed(seed)

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[np.ndarray, None]:
        return np.array([self.action_space.sample() for _ in observation]), None


def make_env(run: Run, n_envs: int, seed: int) -> VecEnv:
    if not run.is_atari:
        require("mujoco", "mujoco")
        return VecNormalize(make_vec_env(run.env, n_envs, seed, wrapper_class=ReturnFromRoot), gamma=0.99)
    require("atari", "ale_py", "cv2")
    import ale_py

    gym.register_envs(ale_py)
    # Surround has only a v5 id, whose own frame skip and sticky actions would come on top of the wrapper's.
    env_kwargs = {"frameskip": 1, "repeat_action_probability": 0.0}
    wrapper_kwargs = {"action_repeat_probability": 0.25}
    return VecFrameStack(make_atari_env(run.env, n_envs, seed, env_kwargs=env_kwargs, wrapper_kwargs=wrapper_kwargs), 4)


def binned_means(episodes: list[tuple[int, float]], steps: int, bins: int) -> np.ndarray:
    """The mean return of the episodes that ended in each of equal stretches of the run; NaN where none did."""
    timesteps, returns = np.array(episodes).reshape(-1, 2).T
    index = ((timesteps - 1) * bins // steps).astype(int)
    with np.errstate(invalid="ignore"):
        return np.bincount(index, returns, bins) / np.bincount(index, minlength=bins)


def execute(run: Run) -> tuple[dict[str, Any], np.ndarray]:
    """Returns the run's figures and its learning curve."""
    warnings.simplefilter("ignore")
    env = make_env(run, 8 if run.is_atari else 1, run.seed)
    arguments: dict[str, Any] = (ATARI_PPO if run.is_atari else MUJOCO_PPO) | {"env": env, "seed": run.seed}
    model = PPO(**arguments) if run.search is None else TTPO(**arguments, **run.search)
    log = EpisodeLog()
    started, cpu_started = time.perf_counter(), time.process_time()
    model.learn(run.steps, log)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started

    def score(policy: Any) -> float:
        eval_env = make_env(run, EVAL_EPISODES, EVAL_SEED_OFFSET + EVAL_EPISODES * run.seed)
        if isinstance(eval_env, VecNormalize):
            sync_envs_normalization(env, eval_env)
            eval_env.training = False
        return float(np.mean(evaluate_policy(policy, eval_env, EVAL_EPISODES, deterministic=False)[0]))

    updates = model.num_timesteps // (model.n_steps * model.n_envs)
    trunk, with_branches = (binned_means(kept, model.num_timesteps, updates) for kept in (log.trunk, log.with_branches))
    figures = {
        "eval_return": score(model),
        "random_return": score(RandomPolicy(env.action_space, run.seed)),
        "mean_return": np.nanmean(trunk),
        "tail_return": np.nanmean(trunk[-TAIL_UPDATES:]),
        "tail_return_with_branches": np.nanmean(with_branches[-TAIL_UPDATES:]),
        "branch_share": log.branch_steps / model.num_timesteps,
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
    }
    return figures, binned_means(log.trunk, model.num_timesteps, CURVE_POINTS)
