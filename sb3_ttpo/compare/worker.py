"""Trains and scores one model, in a process of its own."""

import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, sync_envs_normalization

from sb3_ttpo.compat import offers_masks
from sb3_ttpo.planning.policy import PlanningPolicy
from sb3_ttpo.sim import registry
from sb3_ttpo.ttpo import TTPO

SCORING_SEED = 1_000_000
POINTS = 5


class Job(NamedTuple):
    make_env: Callable[[], gym.Env]
    steps: int
    seed: int
    n_envs: int
    normalize: bool
    episodes: int
    arguments: dict[str, Any]


def _stack(job: Job, n_envs: int, seed: int) -> VecEnv:
    env = make_vec_env(job.make_env, n_envs, seed)
    return VecNormalize(env, gamma=job.arguments.get("gamma", 0.99)) if job.normalize else env


def _score(model: Any, env: VecEnv, job: Job) -> float:
    """With sampled actions, as in training. Each scoring meets the same episodes."""
    if isinstance(env, VecNormalize):
        sync_envs_normalization(model.env, env)
        env.training = False
    policy, returns = PlanningPolicy(model, np.random.default_rng(job.seed)), list[float]()
    env.seed(SCORING_SEED + job.seed)
    observations = env.reset()
    while len(returns) < job.episodes:
        masks = np.array(env.env_method("action_masks"), bool) if policy.is_maskable else None
        observations, _, _, infos = env.step(policy.actions(observations, masks, deterministic=False))
        returns += [info["episode"]["r"] for info in infos if "episode" in info]
    return float(np.mean(returns))


def train_and_score(job: Job) -> dict[int, float]:
    """The score after up to `POINTS` equal parts of the run, by the steps taken."""
    env, scoring_env = _stack(job, job.n_envs, job.seed), _stack(job, 1, 0)
    algorithm: Any = TTPO
    if offers_masks(env):
        from sb3_ttpo.maskable import MaskableTTPO

        algorithm = MaskableTTPO
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    model = algorithm(env=env, seed=job.seed, **{"policy": policy, "device": "cpu"} | job.arguments)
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
            raise RuntimeError(f"The run with {which} failed.\n{traceback.format_exc()}") from error
