"""The return of a policy on fresh episodes, without search."""

from typing import Any

import gymnasium as gym
import numpy as np
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, sync_envs_normalization

from benchmarks.control.everyday_envs import EVERYDAY_TASKS
from benchmarks.control.noisy_envs import NOISY_TASKS
from benchmarks.control.suites import Run
from benchmarks.control.tasks import SPARSE_TASKS, make_env

EVAL_EPISODES = 20
MANY_EPISODES, BLACKJACK_EPISODES = 100, 10_000
EVAL_SEED_OFFSET = 1_000_000


class RandomPolicy:
    def __init__(self, action_space: gym.Space, seed: int):
        self.action_space = action_space
        action_space.seed(seed)

    def predict(self, observation: Any, episode_start: np.ndarray, **kwargs: Any) -> tuple[np.ndarray, None]:
        return np.array([self.action_space.sample() for _ in episode_start]), None


class SampledPolicy:
    """Draws actions as training does. With gSDE, ``predict`` alone would keep one noise matrix for all episodes."""

    def __init__(self, model: PPO):
        self._model, self._steps = model, 0

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[np.ndarray, Any]:
        period = self._model.sde_sample_freq
        if self._model.use_sde and (self._steps == 0 or (period > 0 and self._steps % period == 0)):
            self._model.policy.reset_noise(len(observation))
        self._steps += 1
        masking = {name: kwargs[name] for name in kwargs.keys() & {"action_masks"}}
        return self._model.predict(observation, deterministic=False, **masking)


def score(policy: RandomPolicy | SampledPolicy, run: Run, training_env: VecEnv) -> tuple[float, float]:
    """The mean return, and the share of episodes that succeeded. That is NaN where the task defines no success."""
    env = make_env(run.env, EVAL_EPISODES, EVAL_SEED_OFFSET + EVAL_EPISODES * run.seed, layout_seed=run.seed)
    if isinstance(env, VecNormalize):
        sync_envs_normalization(training_env, env)
        env.training = False
    successes = []

    def note_success(variables: dict[str, Any], _: Any) -> None:
        if variables["done"] and "is_success" in variables["info"]:
            successes.append(variables["info"]["is_success"])

    episodes = EVAL_EPISODES
    if isinstance(policy, SampledPolicy) and run.env in (*SPARSE_TASKS, *NOISY_TASKS, *EVERYDAY_TASKS):
        is_long = run.env.startswith("dm_control")
        episodes = BLACKJACK_EPISODES if "Blackjack" in run.env else EVAL_EPISODES if is_long else MANY_EPISODES
    has_masks = run.env in EVERYDAY_TASKS and EVERYDAY_TASKS[run.env].has_masks
    evaluate: Any = evaluate_masked if has_masks else evaluate_policy
    mean_return = evaluate(policy, env, episodes, callback=note_success)[0]
    return float(np.mean(mean_return)), float(np.mean(successes)) if successes else np.nan
