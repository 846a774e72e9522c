"""Reward against the clock, on a task with a long prompt: ``python -m benchmarks.language.long_prompt run``."""

import argparse
import random
import re
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, PrinterCallback, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from benchmarks import statistics
from benchmarks.language.store import Row, Store, where
from benchmarks.machine import DOCS, RESULTS
from benchmarks.markdown import publish, table
from llm_ttpo import TTPOConfig, TTPOTrainer

MODEL, LENGTH, LEARNING_RATE = "HuggingFaceTB/SmolLM2-135M-Instruct", 4, 2e-5
SECONDS, TEST_PROBLEMS, BINS = 240, 64, 4
METHODS = ("GRPO", "siblings")
EXAMPLES = 18


def problems(seed: int, count: int) -> list[Row]:
    """The larger of two numbers, after worked examples of its own: about 250 tokens."""
    rng, rows = random.Random(seed), []
    for _ in range(count):
        *examples, (a, b) = (rng.sample(range(10, 100), 2) for _ in range(EXAMPLES + 1))
        lines = [f"max({x}, {y}) = {max(x, y)}" for x, y in examples]
        rows.append({"prompt": "\n".join([*lines, f"max({a}, {b}) ="]), "answer": max(a, b)})
    return rows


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


class Clock(TrainerCallback):
    """Notes the CPU time at the end of each step, and stops after the first that ends past the limit."""

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self.start, self.seconds = time.process_time(), list[float]()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.seconds.append(time.process_time() - self.start)
        control.should_training_stop = self.seconds[-1] >= SECONDS


def train(method: str, seed: int) -> list[Row]:
    """An unknown method doesn't train."""
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")
    tokenizer, clock, row = AutoTokenizer.from_pretrained(MODEL), Clock(), {}
    test, training = (rows := problems(seed, 1000))[:TEST_PROBLEMS], rows[TEST_PROBLEMS:]
    if method in METHODS:
        options: dict[str, Any] = {"max_completion_length": LENGTH, "seed": seed, "disable_dropout": True}
        options |= {"learning_rate": LEARNING_RATE, "lr_scheduler_type": "constant", "use_cpu": True, "bf16": False}
        options |= {"gradient_checkpointing": False, "logging_steps": 1, "save_strategy": "no", "disable_tqdm": True}
        kind: Any = GRPOTrainer if method == "GRPO" else TTPOTrainer
        with tempfile.TemporaryDirectory() as folder:
            args = GRPOConfig(folder, **options) if method == "GRPO" else TTPOConfig(folder, credit=method, **options)
            data = Dataset.from_list(training)
            trainer = kind(model, first_number_is_right, args, data, None, tokenizer, callbacks=[clock])
            trainer.remove_callback(PrinterCallback)
            trainer.train()
        rewards = [entry["reward"] for entry in trainer.state.log_history if "reward" in entry]
        row = {"rewards": rewards, "clock": [round(each, 1) for each in clock.seconds]}
    return [row | {"accuracy": accuracy(model, tokenizer, test)}]


def report(rows: list[Row]) -> None:
    from matplotlib.figure import Figure

    axes, lines = Figure(figsize=(6, 3.2), layout="constrained").subplots(), []
    for number, method in enumerate(("untrained", *METHODS)):
        own = where(rows, method=method)
        steps = np.mean([len(row.get("rewards", ())) for row in own])
        score = statistics.mean([row["accuracy"] for row in own]).within(0, 1)
        lines.append([method, len(own), f"{steps:.0f}", f"{score:.2f}"])
        if method in METHODS:
            curves = np.array([_in_stretches(row) for row in own])
            middles = (np.arange(BINS) + 0.5) * SECONDS / BINS
            axes.plot(middles, curves.mean(axis=0), "o-", color=f"C{number}", label=method)
            axes.plot(middles, curves.T, color=f"C{number}", alpha=0.25, linewidth=0.7)
    axes.set(xlabel="seconds on one core", ylabel="reward of whole responses", xlim=(0, SECONDS), ylim=(0, 1))
    axes.legend(frameon=False)
    axes.figure.savefig(DOCS / "img" / "long_prompt.png", dpi=100)  # type: ignore[union-attr]
    header = ["method", "seeds", "steps", "accuracy"]
    publish(DOCS / "language-models-scaling.md", "long_prompt", table(header, lines))


def _in_stretches(row: Row) -> np.ndarray:
    """The mean reward of the steps that began in each."""
    stretches = (np.array([0, *row["clock"][:-1]]) * BINS // SECONDS).astype(int).clip(max=BINS - 1)
    return np.bincount(stretches, row["rewards"], BINS) / np.bincount(stretches, minlength=BINS)


def main() -> None:
    torch.set_num_threads(1)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.language.long_prompt")
    parser.add_argument("command", choices=["run", "report"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--results", type=Path, default=RESULTS / "language")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    store = Store(arguments.results, "long_prompt", {"model": MODEL, "limit": SECONDS})
    if arguments.command == "report":
        return report(store.rows())
    for seed in range(arguments.seeds):
        for method in ("untrained", *METHODS):
            store.obtain({"method": method, "seed": seed}, partial(train, method, seed))


if __name__ == "__main__":
    main()
