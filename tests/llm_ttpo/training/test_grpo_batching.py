"""Whole runs beside the installed ``GRPOTrainer``, on the same completions of unequal length and the same shuffles."""

from dataclasses import fields

import numpy as np
import pytest
import torch
from datasets import Dataset
from transformers import AutoConfig, AutoModelForCausalLM
from trl import GRPOConfig, GRPOTrainer
from trl.trainer import grpo_trainer

from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.config import LOSS_TYPES
from llm_ttpo.training import dealing
from tests.llm_ttpo.tiny import tiny_policy
from tests.llm_ttpo.training.helpers import TOKENIZER, assert_same_weights, named_weights, step_logs
from tests.llm_ttpo.training.test_equals_grpo import SHARED, letters

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = Dataset.from_dict({"prompt": ["a", "bcd", "cc", "d", "ab", "ba", "c"]})
EPOCH = SHARED | {"per_device_train_batch_size": 4, "max_steps": -1, "num_train_epochs": 1, "num_iterations": 1}
EPOCH |= {"learning_rate": 0.01, "epsilon": 0.02}
BATCHINGS = [
    {"gradient_accumulation_steps": 3},
    {"steps_per_generation": 3},
    {"generation_batch_size": 24, "gradient_accumulation_steps": 2, "num_iterations": 2},
    {"steps_per_generation": 3, "gradient_accumulation_steps": 2},  # A step straddles two batches.
    {"steps_per_generation": 1, "gradient_accumulation_steps": 3},  # The epoch's last step is short.
    {"steps_per_generation": 2, "gradient_accumulation_steps": 3, "num_iterations": 2},  # and two passes
]


@pytest.fixture(autouse=True)
def same_shuffles(monkeypatch):
    def order(count, *_):
        return np.random.default_rng(0).permutation(count)

    def shuffle(batch):
        rows = torch.from_numpy(order(len(batch["advantages"])))
        return {name: each[rows] if getattr(each, "ndim", 0) else each for name, each in batch.items()}

    monkeypatch.setattr(dealing, "shuffled", order)
    monkeypatch.setattr(grpo_trainer, "shuffle_sequence_dict", shuffle)


def made_up(masks=False):
    rng = np.random.default_rng(0)

    def rollout_func(prompts, trainer):
        lengths = rng.integers(1, 7, len(prompts))
        completions = [[*rng.integers(4, 8, length).tolist(), 0][:6] for length in lengths]
        output = {"prompt_ids": trainer.processing_class(prompts)["input_ids"], "completion_ids": completions}
        drawn = [[int(place != 1) for place in range(len(each))] for each in completions]
        masking = {"env_mask": drawn} if masks else {}
        return output | masking | {"logprobs": None, "luck": rng.random(len(prompts)).tolist()}

    return rollout_func


def luck(luck, **_):
    return [float("nan") if each < 0.2 else 10 * each for each in luck]


def assert_same_runs(tmp_path, policy=lambda: tiny_policy(TOKENIZER), rewards=letters, masks=False, **options):
    if not options.keys() <= {each.name for each in fields(GRPOConfig)}:
        pytest.skip("This release of TRL lacks the option.")
    policy().save_pretrained(folder := str(tmp_path / "base"))
    configs = GRPOConfig(tmp_path, **EPOCH | options), TTPOConfig(tmp_path, **EPOCH | options, **PLAIN)
    theirs, ours = (
        kind(folder, rewards, args, DATA, processing_class=TOKENIZER, rollout_func=made_up(masks))
        for kind, args in zip((GRPOTrainer, TTPOTrainer), configs, strict=True)
    )
    theirs.train(), ours.train()
    for name in ("step", "epoch", "grad_norm"):
        assert [log[name] for log in step_logs(ours)] == pytest.approx([log[name] for log in step_logs(theirs)], 1e-3)
    got, expected, start = (named_weights(model, None) for model in (ours.model, theirs.model, policy()))
    assert_same_weights(got, expected, max((expected[name] - start[name]).abs().max() for name in start) / 1000)


PLAIN = {"credit": "siblings", "max_searches": 0}


@pytest.mark.parametrize("batching", BATCHINGS, ids=lambda each: "-".join(map(str, each.values())))
@pytest.mark.parametrize("loss_type", LOSS_TYPES)
def test_each_loss_under_each_batching(tmp_path, loss_type, batching):
    assert_same_runs(tmp_path, loss_type=loss_type, **batching)


@pytest.mark.parametrize(
    "options",
    [
        {"entropy_coef": 0.3},
        {"top_entropy_quantile": 0.4, "entropy_coef": 0.3, "mask_truncated_completions": True},
        {"loss_type": "bnpo", "mask_truncated_completions": True, "scale_rewards": "batch"},
        {"loss_type": "luspo", "importance_sampling_level": "sequence"},
        {"loss_type": "grpo", "masks": True},
        {"rewards": [letters, luck], "reward_weights": [1, 0.1]},
        {"rewards": [letters, luck], "reward_weights": [1, 0.5], "multi_objective_aggregation": "normalize_then_sum"},
        {"beta": 2.0, "sync_ref_model": True, "ref_model_sync_steps": 2, "learning_rate": 0.05},
    ],
    ids=lambda options: "-".join(options),
)
def test_each_further_option(tmp_path, options):
    assert_same_runs(tmp_path, **BATCHINGS[2] | options)


def test_a_mixture_of_experts_is_balanced(tmp_path):
    def mixture():
        sizes = {"hidden_size": 16, "moe_intermediate_size": 16, "num_hidden_layers": 1, "head_dim": 8, "vocab_size": 8}
        sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "num_experts": 4, "num_experts_per_tok": 2}
        torch.manual_seed(0)
        config = AutoConfig.for_model("qwen3_moe", **sizes, initializer_range=0.2, eos_token_id=0)
        return AutoModelForCausalLM.from_config(config)

    assert_same_runs(tmp_path, mixture, router_aux_loss_coef=1.0, **BATCHINGS[0])


@pytest.mark.parametrize("credit", ["critic", "siblings"])
@pytest.mark.parametrize("batching", [{}, *BATCHINGS[:4]], ids=str)
def test_with_search_a_run_has_grpos_steps_completions_and_prompts(tmp_path, credit, batching):
    def run(kind, args):
        seen = []

        def noted(prompts, completion_ids, trainer_state, **_):
            seen.extend((trainer_state.global_step, prompt) for prompt in prompts)
            return [len(ids) for ids in completion_ids]

        trainer = kind(tiny_policy(TOKENIZER), noted, args, DATA, processing_class=TOKENIZER)
        return trainer.train().global_step, [step for step, _ in seen], set(seen), trainer

    options = {name: each for name, each in EPOCH.items() if name != "num_generations"} | batching
    options |= {"per_device_train_batch_size": 8}
    *expected, _ = run(GRPOTrainer, GRPOConfig(tmp_path, **options))
    *got, trainer = run(TTPOTrainer, TTPOConfig(tmp_path, credit=credit, **options))
    assert got == expected
    logs = step_logs(trainer)
    assert sum(log.get("search/branches", 0) for log in logs) > 0
    assert logs[-1]["num_prompts"] == len({prompt for _, prompt in got[2]})
    assert all("critic/loss" in log for log in logs) == (credit == "critic")
