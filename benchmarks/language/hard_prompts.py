"""Ways to learn where nearly every response fails: ``python -m benchmarks.language.hard_prompts run TASK``."""

import argparse
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from transformers import PrinterCallback, TrainerCallback

from benchmarks import statistics
from benchmarks.language.hard_tasks import TASKS, is_right, warm_start
from benchmarks.language.store import Row, Store, where
from benchmarks.machine import DOCS, RESULTS
from benchmarks.markdown import publish, table
from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.credit import SiblingCredit, Workshop
from llm_ttpo.text_forest import TextTree
from llm_ttpo.training.samples import Sample

TOKENS, STAGES = 160_000, 4
GROUP, ROLLOUTS, MAX_RESAMPLES = 8, 128, 8
LEARNING_RATES = (5e-5, 1e-4, 2e-4, 4e-4, 8e-4)
TUNING_SEED, TEST_PROBLEMS = 100, 512


class Resampling(SiblingCredit):
    """DAPO's dynamic sampling: draw batches until a batch's worth of groups has unequal rewards."""

    def grow(self, workshop: Workshop) -> list[TextTree]:
        trees: list[TextTree] = []
        for _ in range(MAX_RESAMPLES):
            trees += [tree for tree in super().grow(workshop) if tree.tree.advantages(0).any()]
            if len(trees) >= ROLLOUTS:
                break
        return trees


class FineTuning(SiblingCredit):
    """The plain likelihood of the successes among each batch of responses."""

    def samples(self, trees: Sequence[TextTree]) -> list[list[Sample]]:
        grouped = super().samples([tree for tree in trees if tree.responses[0].reward])
        for (sample,) in grouped:
            sample.columns["advantages"] = np.ones(sample.row.steps)
        return grouped


# Without branches, credit="siblings" is GRPO: tests/llm_ttpo/training/test_equals_grpo.py.
METHODS: dict[str, tuple[dict[str, Any], Any]] = {
    "GRPO": ({}, None),
    "GRPO, resampled": ({}, Resampling),
    "fine-tuning": ({}, FineTuning),
    "branches": ({"max_searches": 3}, None),
}


class Scoring(TrainerCallback):
    """Scores the policy after each quarter of the generated tokens, and then stops."""

    def __init__(self, trainer: TTPOTrainer):
        self.trainer, self.rows = trainer, list[Row]()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        while len(self.rows) <= STAGES * state.num_input_tokens_seen // TOKENS and len(self.rows) <= STAGES:
            accuracy = self.trainer.evaluate()["eval_reward"]
            self.rows.append({"stage": len(self.rows), "tokens": state.num_input_tokens_seen, "accuracy": accuracy})
        control.should_training_stop = len(self.rows) > STAGES


def train(task: str, method: str, learning_rate: float, seed: int, **changes: Any) -> list[Row]:
    base, (options, credit) = Path("runs", "hard_prompts", task), METHODS[method]
    if not (base / "config.json").exists():
        warm_start(TASKS[task], base)
    options = {"max_searches": 0, "num_generations": GROUP, "rollouts_per_round": ROLLOUTS} | options | changes
    options |= {
        "max_completion_length": 24,
        "max_steps": 10**5,
        "lr_scheduler_type": "constant",
        "num_generations_eval": 1,
    }
    options |= {"per_device_train_batch_size": ROLLOUTS, "per_device_eval_batch_size": TEST_PROBLEMS, "use_cpu": True}
    options |= {"gradient_checkpointing": False, "save_strategy": "no", "disable_tqdm": True}
    data = TASKS[task].problems(2000, 2 * seed + 1), TASKS[task].problems(TEST_PROBLEMS, 2 * seed + 2)
    with tempfile.TemporaryDirectory() as folder:
        args = TTPOConfig(folder, credit="siblings", learning_rate=learning_rate, seed=seed, **options)
        trainer = TTPOTrainer(base, is_right, args, *data)
        trainer.credit = credit(args, trainer.ranks) if credit else trainer.credit
        trainer.remove_callback(PrinterCallback)
        scoring = Scoring(trainer)
        scoring.on_step_end(args, trainer.state, trainer.control)
        trainer.add_callback(scoring)
        trainer.train()
    return scoring.rows


def run(store: Store, task: str, methods: Sequence[str], seeds: int) -> None:
    """Each method's learning rate is the one of the best mean accuracy over a run with `TUNING_SEED`."""

    def obtain(method: str, rate: float, seed: int) -> float:
        part = {"task": task, "method": method, "learning_rate": rate, "seed": seed}
        return sum(row["accuracy"] for row in store.obtain(part, partial(train, task, method, rate, seed)))

    rates = {method: max(LEARNING_RATES, key=partial(obtain, method, seed=TUNING_SEED)) for method in methods}
    for seed in range(seeds):
        for method in methods:
            obtain(method, rates[method], seed)


def _rows(store: Store) -> Iterator[list[Any]]:
    rows = [row for row in store.rows() if row["seed"] != TUNING_SEED]
    for task in TASKS:
        for method in dict.fromkeys(row["method"] for row in rows):
            if own := where(rows, task=task, method=method):
                stages = [[row["accuracy"] for row in where(own, stage=stage)] for stage in (0, STAGES // 2, STAGES)]
                cells = [
                    f"{np.mean(stages[0]):.3f}",
                    *(f"{statistics.mean(each).within(0, 1):.2f}" for each in stages[1:]),
                ]
                yield [task, method, f"{own[0]['learning_rate']:g}", len(stages[0]), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.language.hard_prompts", description=__doc__)
    parser.add_argument("command", choices=["run", "report"])
    parser.add_argument("task", nargs="?", choices=TASKS, default="sums")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--results", type=Path, default=RESULTS / "language")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    store = Store(arguments.results, "hard_prompts", {"tokens": TOKENS, "rollouts": ROLLOUTS, "group": GROUP})
    if arguments.command == "run":
        run(store, arguments.task, arguments.methods, arguments.seeds)
    else:
        header = ["task", "method", "learning rate", "seeds", "at the start", "at half the tokens", "at the end"]
        publish(DOCS / "language-models-siblings.md", "hard_prompts", table(header, list(_rows(store))))


if __name__ == "__main__":
    main()
