"""One training run and its score. ``python -m benchmarks.language.fitting STAGE FOLDER`` does one stage of a job."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from transformers import PrinterCallback
from trl import GRPOConfig, GRPOTrainer
from trl.rewards import get_soft_overlong_punishment

from benchmarks.language import peaks
from benchmarks.language.study import Study
from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.data import load_problems

ROUNDS = GROUP_SIZE = 8
MAX_SEARCHES = {"TTPO": 3, "PPO": 0, peaks.METHOD: 7}
GRPO_SETTINGS: dict[str, dict[str, Any]] = {
    "DAPO": {"scale_rewards": "group", "epsilon_high": 0.28},
    "REINFORCE++": {"scale_rewards": "batch"},
}
_OPTIMISER: dict[str, Any] = {"weight_decay": 0.1, "warmup_steps": 10, "lr_scheduler_type": "constant_with_warmup"}


def make_trainer(study: Study, folder: Path, method: str, gae_lambda: float | None = None, **options: Any) -> Any:
    """Every method makes one optimiser step on ``study.rollouts`` rollouts, with the paper's optimiser."""
    shared: dict[str, Any] = study.trainer_options() | _OPTIMISER
    shared |= {"output_dir": str(folder), "max_steps": study.steps} | options
    data, rewards = load_problems(study.train_data), [study.reward_function()]
    rows_per_pass = study.batch_size * int(os.environ.get("WORLD_SIZE", 1))
    if study.rollouts % ROUNDS or study.rollouts % rows_per_pass:
        raise ValueError(f"rollouts={study.rollouts} can't be shared out. Use a multiple of 8 and of {rows_per_pass}.")
    trainer: Any
    if method in MAX_SEARCHES:
        search: dict[str, Any] = {
            "max_searches": MAX_SEARCHES[method],
            "gae_lambda": gae_lambda,
            "branch_no_later_than": study.branch_no_later_than or None,
            "critic_learning_rate": study.critic_learning_rate,
            "critic_sigmoid": True,
            "center_rewards": False,  # as in the paper's recipes
        }
        rounds = ROUNDS if MAX_SEARCHES[method] else 1
        config = peaks.PeakConfig if method == peaks.METHOD else TTPOConfig
        args = config(search_rounds=rounds, rollouts_per_round=study.rollouts // rounds, **search | shared)
        trainer = TTPOTrainer(study.model, rewards, args, data)
    else:
        if method == "DAPO":
            rewards.append(get_soft_overlong_punishment(study.max_completion_length, study.overlong_buffer))
        grpo_args = GRPOConfig(
            num_generations=GROUP_SIZE,
            gradient_accumulation_steps=study.rollouts // rows_per_pass,
            loss_type="dapo",
            disable_dropout=True,
            **GRPO_SETTINGS[method] | shared,
        )
        trainer = GRPOTrainer(study.model, rewards, grpo_args, data)
    trainer.remove_callback(PrinterCallback)
    return trainer


def train_critic(study: Study, steps: int) -> None:
    """Save ``study.model`` as ``study.checkpoint``, unchanged, with a critic that has learned from its rewards."""
    options: dict[str, Any] = {"max_steps": steps, "critic_warmup_steps": steps, "lr_scheduler_type": "linear"}
    options |= {"critic_learning_rate": 2e-3, "num_mini_batches": 4, "num_iterations": 2, "clip_range_vf": None}
    trainer = make_trainer(study, Path(study.checkpoint), "PPO", 0.95, **options)
    trainer.train()
    trainer.save_model()
    trainer.save_state()


def train(study: Study, folder: Path, job: dict[str, Any]) -> None:
    trainer = make_trainer(study, folder, **job["run"])
    trainer.train()
    trainer.save_model()
    trainer.save_state()


def score(study: Study, folder: Path, job: dict[str, Any]) -> None:
    """Independent responses with no search, by the same code and the same seed for every method."""
    problems = list(load_problems(job["data"]).shuffle(seed=0))[: study.eval_problems]
    results = study.searcher(job["model"], seed=0, top_p=1.0).sample(problems, study.eval_samples)
    figures = {metric: np.nanmean(results.scores(metric)) for metric in ("avg", "pass")}
    (folder / "score.json").write_text(json.dumps(figures))


STAGES = {"train": train, "score": score}


def run_stage(stage: str, folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    STAGES[stage](Study(**job["study"]), folder, job)


if __name__ == "__main__":
    run_stage(sys.argv[1], Path(sys.argv[2]))
