"""Training at equal rollouts, and where a step's time goes."""

import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np

from benchmarks.language import fitting, peaks
from benchmarks.language.store import Row, Store
from benchmarks.language.study import Study

TUNING_SEED = 100
TIMED_STEPS = 20


def methods(study: Study) -> list[Row]:
    with_critic = [{"method": name, "gae_lambda": value} for value in study.gae_lambdas for name in ("PPO", "TTPO")]
    with_critic += [{"method": peaks.METHOD, "gae_lambda": value} for value in study.gae_lambdas[:1]]
    return with_critic + [{"method": name, "gae_lambda": None} for name in fitting.GRPO_SETTINGS]


def compare(study: Study, store: Store, seeds: Sequence[int]) -> None:
    """Each method gets the learning rate that does best on the validation problems, with a seed of its own.

    PPO and TTPO are then also tested at each other's rate, to tell the effect of search from that of the rate.
    """
    if TUNING_SEED in seeds:
        raise ValueError(f"Seed {TUNING_SEED} chooses the learning rates, so it can't be reported. Use other --seeds.")

    def accuracy(run: Row, split: str) -> float:
        data = study.validation_data if split == "validation" else study.test_data
        return store.obtain(run | {"split": split}, partial(train_and_score, study, run, data))[0]["avg"]

    store.obtain({"method": "before training", "split": "test"}, partial(train_and_score, study, None, study.test_data))
    chosen = []
    for method in methods(study):
        candidates = [method | {"learning_rate": rate} for rate in study.learning_rates]
        chosen.append(max(candidates, key=lambda run: accuracy(run | {"seed": TUNING_SEED}, "validation")))
    swapped = [
        run | {"learning_rate": other["learning_rate"]}
        for run, other in permutations(chosen, 2)
        if run["gae_lambda"] == other["gae_lambda"] is not None and "PPO" in (run["method"], other["method"])
    ]
    for seed in seeds:
        for run in chosen + swapped:
            accuracy(run | {"seed": seed}, "test")


def train_and_score(study: Study, run: Row | None, data: str) -> list[Row]:
    """:param run: arguments of ``make_trainer``, or None to score the model that training starts from"""
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), {}
        job = {"run": run, "data": data, "model": name if run else study.model}
        if run:
            logs = _train(study, folder, job)
            figures["branch_share"] = np.mean([log.get("search/branch_share", 0.0) for log in logs])
        _run_stage("score", study, folder, job)
        return [json.loads((folder / "score.json").read_text()) | figures]


def measure_time(study: Study, seed: int) -> Iterator[Row]:
    """The share of each phase in a TTPO step. The first step is left out."""
    run = {"method": "TTPO", "gae_lambda": study.gae_lambdas[0], "learning_rate": study.learning_rates[0]}
    with tempfile.TemporaryDirectory() as name:
        steps = max(2, min(study.steps, TIMED_STEPS))
        logs = _train(study, Path(name), {"run": run | {"seed": seed, "max_steps": steps}})[1:]
    seconds = {key.removeprefix("time/"): sum(log[key] for log in logs) for key in logs[0] if key.startswith("time/")}
    total = seconds.pop("step")
    for phase, spent in (seconds | {"other": total - sum(seconds.values())}).items():
        yield {"phase": phase, "share": spent / total, "seconds": spent / len(logs)}


def _train(study: Study, folder: Path, job: Row) -> list[Row]:
    _run_stage("train", study, folder, job)
    return [log for log in json.loads((folder / "trainer_state.json").read_text())["log_history"] if "loss" in log]


def _run_stage(stage: str, study: Study, folder: Path, job: Row) -> None:
    (folder / "job.json").write_text(json.dumps(job | {"study": vars(study)}))
    if not (study.launcher or study.use_vllm):
        fitting.run_stage(stage, folder)
        return
    # A vLLM engine gives its memory back only when its process ends.
    launcher = shlex.split(study.launcher) if stage == "train" and study.launcher else [sys.executable]
    subprocess.run([*launcher, "-m", fitting.__name__, stage, str(folder)], check=True)
