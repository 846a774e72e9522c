"""One run, through the public API: train, then score the final policy without search."""

import math
import time
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger

from benchmarks.control.equal_time import train_for
from benchmarks.control.everyday_envs import EVERYDAY_TASKS
from benchmarks.control.noisy_envs import NOISY_TASKS
from benchmarks.control.scoring import RandomPolicy, SampledPolicy, score
from benchmarks.control.stages import Stages
from benchmarks.control.suites import Run
from benchmarks.control.tasks import MINATAR_TASKS, SPARSE_TASKS, make_env, task_of
from sb3_ttpo import TTPO, Explore, MaskableTTPO, Pairs

CURVE_POINTS = 50
TAIL_UPDATES = 100  # the paper's tail is its last 100 logged points


class EpisodeLog(BaseCallback):
    """Keeps ``(timestep, return)`` for trunk episodes, and for all episodes, and counts branch steps."""

    model: PPO

    def __init__(self) -> None:
        super().__init__()
        self.trunk: list[tuple[int, float]] = []
        self.with_branches: list[tuple[int, float]] = []
        self.branch_steps = self.paired_rollouts = 0

    def _on_step(self) -> bool:
        for info in self.locals["infos"]:
            if "episode" in info:
                self.trunk.append((self.num_timesteps, float(info["episode"]["r"])))
            if "return_from_root" in info:
                self.with_branches.append((self.num_timesteps, info["return_from_root"]))
        return True

    def _on_rollout_end(self) -> None:
        self._count_rollout()

    def _count_rollout(self) -> None:
        self.branch_steps += int(np.sum(getattr(self.model.rollout_buffer, "in_branch", 0)))
        self.paired_rollouts += getattr(getattr(self.model, "strategy", None), "repeats_luck", False)


class QuietLog(EpisodeLog, KVWriter):
    """Reads Monitor after each rollout, which costs less than a callback, and so knows no returns of branches."""

    def attach_to(self, model: PPO) -> None:
        self.model = model
        model.set_logger(Logger(None, [self]))

    def write(self, *args: Any, **kwargs: Any) -> None:
        (returns,) = self.training_env.get_attr("episode_returns")
        self.trunk += [(self.model.num_timesteps, float(each)) for each in returns[len(self.trunk) :]]
        self._count_rollout()


def binned_means(episodes: list[tuple[int, float]], steps: int, bins: int) -> np.ndarray:
    """The mean return of the episodes that ended in each of equal stretches of the run; NaN where none did."""
    timesteps, returns = np.array(episodes).reshape(-1, 2).T
    index = ((timesteps - 1) * bins // steps).astype(int)
    with np.errstate(invalid="ignore"):
        return np.bincount(index, returns, bins) / np.bincount(index, minlength=bins)


def _sb3_in_equal_time(run: Run, cpu_seconds: float) -> dict[str, float]:
    task = task_of(run.env)
    env = make_env(run.env, task.n_envs, run.seed)
    model = train_for(cpu_seconds, env, task.ppo | {"seed": run.seed})
    mean_return, _ = score(SampledPolicy(model), run, env)
    return {"sb3_equal_time_return": mean_return, "sb3_equal_time_steps": model.num_timesteps}


def execute(run: Run) -> tuple[dict[str, Any], np.ndarray]:
    """Returns the run's figures and its learning curve."""
    warnings.simplefilter("ignore")
    task, search = task_of(run.env), dict(run.search or {})
    env = make_env(run.env, task.n_envs, run.seed, layout_seed=run.seed, bonus=search.pop("bonus", None))
    log, equal_time = (
        QuietLog() if run.env in (*SPARSE_TASKS, *EVERYDAY_TASKS, *MINATAR_TASKS) else EpisodeLog(),
        search.pop("equal_time", False),
    )
    if "branch_selection" in search:  # A search that is spelled out is never held back by its cost.
        search["snapshot_allowance"] = math.inf
        search["search"] = "peak" if search["branch_selection"] == "peak" else "paper"
    if "explore" in search:
        search["search"] = Explore(**search.pop("explore"))
    if "pairs" in search:
        search["search"] = Pairs(**search.pop("pairs"))
    has_masks = run.env in EVERYDAY_TASKS and EVERYDAY_TASKS[run.env].has_masks
    algorithm: Any = PPO if run.search is None else MaskableTTPO if has_masks else TTPO
    policy = {"policy": "MultiInputPolicy"} if isinstance(env.observation_space, spaces.Dict) else {}
    model = algorithm(env=env, seed=run.seed, **task.ppo | policy, **search)
    started, cpu_started = time.perf_counter(), time.process_time()
    stages = Stages(run) if run.env in NOISY_TASKS else None
    if isinstance(log, QuietLog):
        log.attach_to(model)
        model.learn(run.steps)
    else:
        model.learn(run.steps, log if stages is None else [log, stages])
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started

    updates = model.num_timesteps // (model.n_steps * model.n_envs)
    trunk, with_branches = (binned_means(kept, model.num_timesteps, updates) for kept in (log.trunk, log.with_branches))
    curve = binned_means(log.trunk, model.num_timesteps, CURVE_POINTS) if stages is None else stages.scores()
    eval_return, success_rate = score(SampledPolicy(model), run, env) if stages is None else (curve[-1], math.nan)
    figures = {
        "eval_return": eval_return,
        "success_rate": success_rate,
        "random_return": score(RandomPolicy(env.action_space, run.seed), run, env)[0],
        "mean_return": np.nanmean(trunk),
        "tail_return": np.nanmean(trunk[-TAIL_UPDATES:]),
        "tail_return_with_branches": np.nanmean(with_branches[-TAIL_UPDATES:]),
        "branch_share": log.branch_steps / model.num_timesteps,
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
    }
    if stages is not None:
        figures["paired_share"] = log.paired_rollouts / updates
    if equal_time:
        figures |= _sb3_in_equal_time(run, cpu_seconds)
    return figures, curve
