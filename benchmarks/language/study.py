"""The options of the experiments. The defaults fit the small task that ``prepare`` makes."""

from dataclasses import dataclass
from typing import Any

from llm_ttpo.cli.inputs import reward_functions
from llm_ttpo.data import load_problems
from llm_ttpo.search.config import option
from ttpo_core.checks import check_count, check_fraction

TASK = "runs/language"


@dataclass(frozen=True, kw_only=True)
class Study:
    model: str = option(f"{TASK}/base", "The model that training starts from: a folder or a hub name.")
    checkpoint: str = option(f"{TASK}/checkpoint", "The frozen policy and critic: a folder that TTPOTrainer saved.")
    train_data: str = option(f"{TASK}/train.jsonl", "Problems to train on, and to measure gradients on.")
    validation_data: str = option(f"{TASK}/validation.jsonl", "Problems that choose the learning rates.")
    test_data: str = option(f"{TASK}/test.jsonl", "Problems that search and training are scored on.")
    reward: str = option("math_reward", "A reward of 0 or 1: math_reward, MODULE:FUNCTION or FILE.py:FUNCTION.")
    branch_no_later_than: str = option(r"\boxed", "No branch starts after this text first begins. '' for no limit.")
    max_completion_length: int = option(48, "The most tokens in a response.")
    gae_lambdas: tuple[float, ...] = option((0.999, 0.95, 0.6), "Search runs once with each.")
    batch_size: int = option(128, "Rows in one pass through a model.")
    use_vllm: bool = option(False, "Generate with vLLM.")

    problems: int = option(128, "The problems that each seed draws.")
    trees: int = option(4, "Trees for each problem.")
    max_rollouts: int = option(32, "The largest budget for each problem.")
    fixed_position: int = option(12, "The token at which the fixed controls branch.")

    steps: int = option(60, "Updates in a run.")
    rollouts: int = option(128, "Rollouts in an update, a multiple of 8 and of batch_size.")
    learning_rates: tuple[float, ...] = option((1e-4, 3e-4, 1e-3, 3e-3), "Every method tries each of these.")
    critic_learning_rate: float = option(1e-3, "The critic's learning rate.")
    overlong_buffer: int = option(8, "DAPO penalises the last so many tokens below the length limit.")
    eval_samples: int = option(4, "Responses to each problem when a model is scored.")
    eval_problems: int = option(1024, "The most problems that a model is scored on.")
    launcher: str = option("", "Runs each fit in processes of its own, such as 'accelerate launch'.")

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if type(value) is int:
                check_count(name, value, minimum=1)
        for gae_lambda in self.gae_lambdas:
            check_fraction("gae_lambdas", gae_lambda)

    def reward_function(self) -> Any:
        return (reward_functions([self.reward]) or [])[0]

    def draw(self, source: str, seed: int) -> list[dict[str, Any]]:
        """A seed's problems. Seeds share none for as long as the source has enough."""
        rows = load_problems(source).shuffle(seed=0)
        count = min(self.problems, len(rows))
        return list(rows.select([(seed * count + index) % len(rows) for index in range(count)]))

    def trainer_options(self) -> dict[str, Any]:
        """What ``TTPOConfig`` and ``GRPOConfig`` have in common here."""
        import torch
        from transformers import TrainingArguments

        # Later releases of transformers call it activation_checkpointing.
        prefix = "activation" if hasattr(TrainingArguments, "activation_checkpointing") else "gradient"
        return {
            "max_completion_length": self.max_completion_length,
            "per_device_train_batch_size": self.batch_size,
            "use_vllm": self.use_vllm,
            "use_cpu": not torch.cuda.is_available(),
            "bf16": torch.cuda.is_available(),
            f"{prefix}_checkpointing": torch.cuda.is_available(),
            "save_strategy": "no",
            "report_to": "none",
            "logging_steps": 1,
            "disable_tqdm": True,
        }

    def searcher(self, model: str, seed: int, **options: Any) -> Any:
        from llm_ttpo.search import Searcher

        return Searcher(
            model,
            reward_funcs=self.reward_function(),
            max_completion_length=self.max_completion_length,
            branch_no_later_than=self.branch_no_later_than or None,
            batch_size=None if self.use_vllm else self.batch_size,
            critic_batch_size=self.batch_size,
            use_vllm=self.use_vllm,
            progress_bar=False,
            seed=seed,
            **options,
        )
