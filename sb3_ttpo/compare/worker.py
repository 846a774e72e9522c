"""Trains and scores one model, in a process of its own."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, sync_envs_normalization

from sb3_ttpo.arguments import is_recurrent
from sb3_ttpo.compat import offers_masks
from sb3_ttpo.planning.policy import PlanningPolicy
from sb3_ttpo.sim import registry
from sb3_ttpo.ttpo import TTPO

SCORING_SEED = 1_000_000
POINTS = 5
LONGEST_SCORED = 10_000  # steps of an episode that has no time limit


class Job(NamedTuple):
    make_env: Callable[[], gym.Env]
    steps: int
    seed: int
    n_envs: int
    normalize: bool
    episodes: int
    max_episode_steps: int | None
    arguments: dict[str, Any]


def _stack(job: Job, n_envs: int, seed: int) -> VecEnv:
    def make() -> gym.Env:
        env = job.make_env()
        parts = space.values() if isinstance(space := env.observation_space, gym.spaces.Dict) else [space]
        if any(isinstance(part, gym.spaces.Tuple | gym.spaces.Dict) for part in parts):  # SB3 takes neither.
            env = gym.wrappers.FlattenObservation(env)
        return env if job.max_episode_steps is None else gym.wrappers.TimeLimit(env, job.max_episode_steps)

    env = make_vec_env(make, n_envs, seed)
    return VecNormalize(env, gamma=job.arguments.get("gamma", 0.99)) if job.normalize else env


def _score(model: Any, env: VecEnv, job: Job) -> float:
    """With sampled actions, as in training. Each scoring meets the same episodes."""
    if isinstance(env, VecNormalize):
        sync_envs_normalization(model.env, env)
        env.training = False
    policy, returns = PlanningPolicy(model, np.random.default_rng(job.seed)), list[float]()
    env.seed(SCORING_SEED + job.seed)
    observations, memory, rewards = env.reset(), policy.first_memory(1), list[float]()
    limit = job.max_episode_steps or getattr(env.get_attr("spec")[0], "max_episode_steps", None)
    while len(returns) < job.episodes:
        masks = np.array(env.env_method("action_masks"), bool) if policy.is_maskable else None
        actions, memory = policy.actions(observations, masks, memory, False), policy.remember(observations, memory)
        observations, reward, dones, (info,) = env.step(actions)
        rewards.append(float((env.get_original_reward() if isinstance(env, VecNormalize) else reward)[0]))
        if dones[0]:
            memory = policy.first_memory(1)
        if "episode" in info:
            returns, rewards = [*returns, info["episode"]["r"]], []
        elif limit is None and len(rewards) == LONGEST_SCORED:
            warnings.warn(f"Scoring stopped in an episode of {LONGEST_SCORED:,} steps. Set max_episode_steps.")
            return float(np.mean([*returns, sum(rewards)]))
    return float(np.mean(returns))


def train_and_score(job: Job) -> dict[int, float]:
    """The score after up to `POINTS` equal parts of the run, by the steps taken."""
    env, scoring_env = _stack(job, job.n_envs, job.seed), _stack(job, 1, 0)
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    arguments = {"policy": policy, "device": "cpu"} | job.arguments
    algorithm: Any = TTPO
    if is_recurrent(arguments["policy"]):
        algorithm = import_module("sb3_ttpo.recurrent").RecurrentTTPO
    elif offers_masks(env):
        algorithm = import_module("sb3_ttpo.maskable").MaskableTTPO
    model = algorithm(env=env, seed=job.seed, **arguments)
    rollout, scores = model.n_steps * model.n_envs, dict[int, float]()
    due = {rollout * -(-job.steps * point // POINTS // rollout) for point in range(1, POINTS)}

    class Scoring(BaseCallback):
        def _on_rollout_start(self) -> None:
            if passed := [steps for steps in due - scores.keys() if 0 < steps <= model.num_timesteps]:
                scores.update(dict.fromkeys(passed, _score(model, scoring_env, job)))

        def _on_step(self) -> bool:
            return True

    model.learn(job.steps, Scoring())
    last = _score(model, scoring_env, job)
    env.close()
    scoring_env.close()
    return {steps: scores.get(steps, last) for steps in sorted(due - {0})} | {rollout * -(-job.steps // rollout): last}


def run_job(job: Job, declarations: list[bytes]) -> tuple[dict[int, float], list[str]]:
    """Returns the scores and the warnings."""
    registry.adopt(declarations)
    with warnings.catch_warnings(record=True) as caught:
        try:
            return train_and_score(job), [str(each.message) for each in caught]
        except Exception as error:
            which = f"search={job.arguments['search']!r} and seed {job.seed}"
            raise RuntimeError(f"The run with {which} failed: {type(error).__name__}: {error}") from error
