"""Train real weights with a critic, without one, and with GRPO: ``python -m benchmarks.language.real_model run``."""

import argparse
import random
import re
import tempfile
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, PrinterCallback
from trl import GRPOConfig, GRPOTrainer

from benchmarks import statistics
from benchmarks.language.store import Row, Store, where
from benchmarks.machine import DOCS, RESULTS
from benchmarks.markdown import publish, table
from llm_ttpo import TTPOConfig, TTPOTrainer

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
STEPS, ROLLOUTS, LENGTH, LEARNING_RATE, TEST_PROBLEMS = 16, 32, 4, 2e-5, 256
METHODS: dict[str, dict[str, Any]] = {
    "GRPO": {"num_generations": 8, "disable_dropout": True},
    "siblings": {"num_generations": 8, "credit": "siblings"},
    "critic": {
        "rollouts_per_round": ROLLOUTS // 4,
        "search_rounds": 4,
        "critic_sigmoid": True,
        "center_rewards": False,
    },
}


def problems(seed: int) -> tuple[list[Row], list[Row]]:
    """The larger of two numbers, to train on and to score on."""
    every = [{"prompt": f"max({a}, {b}) =", "answer": max(a, b)} for a in range(100) for b in range(100) if a != b]
    random.Random(seed).shuffle(every)
    return every[TEST_PROBLEMS:], every[:TEST_PROBLEMS]


def first_number_is_right(completions: list[str], answer: list[int], **_: Any) -> list[float]:
    firsts = [re.findall(r"\d+", text)[:1] for text in completions]
    return [float(first == [str(right)]) for first, right in zip(firsts, answer, strict=True)]


def accuracy(model: Any, tokenizer: Any, test: list[Row]) -> float:
    """Of one sampled response to each problem, by transformers alone."""
    torch.manual_seed(0)
    batch = tokenizer([row["prompt"] for row in test], padding=True, padding_side="left", return_tensors="pt")
    output = model.eval().generate(**batch, max_new_tokens=LENGTH, do_sample=True, top_k=0, use_cache=True)
    texts = tokenizer.batch_decode(output[:, batch["input_ids"].shape[1] :], skip_special_tokens=True)
    return float(np.mean(first_number_is_right(texts, [row["answer"] for row in test])))


def train(method: str, seed: int) -> list[Row]:
    """The reward of each step's whole responses, and the accuracy at the end. An unknown method doesn't train."""
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    (training, test), rewards = problems(seed), []
    if method in METHODS:
        options = METHODS[method] | {"max_steps": STEPS, "max_completion_length": LENGTH, "seed": seed}
        options |= {"learning_rate": LEARNING_RATE, "lr_scheduler_type": "constant", "use_cpu": True, "bf16": False}
        options |= {"per_device_train_batch_size": ROLLOUTS, "gradient_checkpointing": False, "logging_steps": 1}
        config: Any = GRPOConfig if method == "GRPO" else TTPOConfig
        kind: Any = GRPOTrainer if method == "GRPO" else TTPOTrainer
        with tempfile.TemporaryDirectory() as folder:
            args = config(folder, save_strategy="no", disable_tqdm=True, **options)
            trainer = kind(model, first_number_is_right, args, Dataset.from_list(training), None, tokenizer)
            trainer.remove_callback(PrinterCallback)
            trainer.train()
        rewards = [entry["reward"] for entry in trainer.state.log_history if "reward" in entry]
    return [{"rewards": rewards, "accuracy": accuracy(model, tokenizer, test)}]


def report(rows: list[Row]) -> None:
    from matplotlib.figure import Figure

    axes, lines = Figure(figsize=(6, 3.2), layout="constrained").subplots(), []
    for number, method in enumerate(("untrained", *METHODS)):
        own = where(rows, method=method)
        lines.append([method, len(own), f"{statistics.mean([row['accuracy'] for row in own]).within(0, 1):.2f}"])
        if method in METHODS:
            curves, steps, color = np.array([row["rewards"] for row in own]), range(1, STEPS + 1), f"C{number}"
            axes.plot(steps, curves.mean(axis=0), color=color, label=method)
            axes.plot(steps, curves.T, color=color, alpha=0.2, linewidth=0.7)
    axes.set(xlabel="step", ylabel="reward of whole responses", xticks=range(0, STEPS + 1, 4))
    axes.legend(frameon=False)
    axes.figure.savefig(DOCS / "img" / "real_model.png", dpi=100)  # type: ignore[union-attr]
    publish(DOCS / "language-models-siblings.md", "real_model", table(["method", "seeds", "accuracy"], lines))


def run_or_report(experiment: str, settings: Row, methods: Iterable[str], train: Any, report: Any) -> None:
    """The command of an experiment that trains with each method on each seed."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.language.{experiment}")
    parser.add_argument("command", choices=["run", "report"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--results", type=Path, default=RESULTS / "language")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    store = Store(arguments.results, experiment, settings)
    if arguments.command == "report":
        return report(store.rows())
    for seed in range(arguments.seeds):
        for method in ("untrained", *methods):
            store.obtain({"method": method, "seed": seed}, partial(train, method, seed))


def main() -> None:
    run_or_report("real_model", {"model": MODEL, "steps": STEPS, "rollouts": ROLLOUTS}, METHODS, train, report)


if __name__ == "__main__":
    main()
