"""With ``credit="siblings"`` and no search, the update is that of the installed ``GRPOTrainer``."""

from dataclasses import fields

import numpy as np
import pytest
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from llm_ttpo import TTPOConfig, TTPOTrainer
from tests.llm_ttpo.tiny import save_tiny_policy, tiny_policy
from tests.llm_ttpo.training.helpers import (
    CHECKPOINTING,
    LIMIT,
    TOKENIZER,
    assert_same_weights,
    named_weights,
    step_logs,
)

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = Dataset.from_dict({"prompt": ["a", "bcd", "cc"]})
SHARED = {"per_device_train_batch_size": 12, "num_generations": 4, "max_completion_length": LIMIT, "use_cpu": True}
SHARED |= {"optim": "sgd", "learning_rate": 0.5, "max_grad_norm": 0.0, "lr_scheduler_type": "constant", "bf16": False}
SHARED |= {"logging_steps": 1, "save_strategy": "no", "disable_tqdm": True, "shuffle_dataset": False}
SHARED |= {CHECKPOINTING: False, "num_iterations": 2, "max_steps": 2}  # The second step is off-policy, and clips.


def letters(completion_ids, **_):
    return [None if len(ids) == 2 else ids.count(4) + ids.count(5) / 3 for ids in completion_ids]


def both(tmp_path, policy_folder=None, **options):
    """Train ours, and then GRPO on the same completions."""
    options, is_vllm = SHARED | options, "vllm_importance_sampling_mode" in options
    args = TTPOConfig(tmp_path / "ours", credit="siblings", max_searches=0, **options)
    ours = TTPOTrainer(policy_folder or tiny_policy(TOKENIZER), letters, args, DATA, processing_class=TOKENIZER)
    if is_vllm:
        pretend_to_use_vllm(ours)
    ours.train()
    responses = [tree.responses[0] for tree in ours.trees]

    def replay(prompts, trainer):
        assert prompts == [response.prompt.example["prompt"] for response in responses]
        return {
            "prompt_ids": [response.prompt.token_ids for response in responses],
            "completion_ids": [response.token_ids for response in responses],
            "logprobs": [response.log_probs for response in responses] if is_vllm else None,
        }

    args = GRPOConfig(tmp_path / "theirs", **options)
    model = policy_folder or tiny_policy(TOKENIZER)
    theirs = GRPOTrainer(model, letters, args, DATA, processing_class=TOKENIZER, rollout_func=replay)
    theirs.use_vllm, theirs._last_loaded_step = is_vllm, 0
    theirs.train()
    return ours, theirs


def pretend_to_use_vllm(trainer):
    """An engine whose log-probabilities are far off. The real one's are tested in tests/vllm."""
    generate, rng = trainer.sampler.generator.generate, np.random.default_rng(0)

    def with_log_probs(requests):
        draws = generate(requests)
        for draw in draws:
            draw.log_probs = (-2.1 + 0.5 * rng.normal(size=len(draw))).tolist()
        return draws

    trainer.args.use_vllm, trainer.sampler.generator.generate = True, with_log_probs


def assert_same_update(ours, theirs):
    got, expected, start = (named_weights(model, None) for model in (ours.model, theirs.model, tiny_policy(TOKENIZER)))
    assert max((expected[name] - start[name]).abs().max() for name in start) > 5e-3
    assert_same_weights(got, expected, 3e-5)


@pytest.mark.parametrize("scale_rewards", ["group", "batch", "none"])
@pytest.mark.parametrize("loss_type", ["dapo", "grpo", "dr_grpo", "bnpo", "cispo", "sapo"])
def test_each_loss_and_scale(tmp_path, loss_type, scale_rewards):
    cispo = {"epsilon_high": 1.1} if loss_type == "cispo" else {}
    assert_same_update(*both(tmp_path, loss_type=loss_type, scale_rewards=scale_rewards, **cispo))


@pytest.mark.parametrize(
    "options",
    [
        {"mask_truncated_completions": True},
        {"mask_truncated_completions": True, "loss_type": "grpo"},
        {"mask_truncated_completions": True, "loss_type": "dr_grpo"},
        {"importance_sampling_level": "sequence", "loss_type": "grpo", "epsilon": 0.05},
        {"importance_sampling_level": "sequence"},
        {"delta": 1.22, "temperature": 0.8, "entropy_coef": 0.2, "epsilon_high": 0.1},
        {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3},
        {"vllm_importance_sampling_mode": "sequence_mask"},
        {"vllm_importance_sampling_mode": "sequence_truncate"},
        {"vllm_importance_sampling_mode": "token_mask", "vllm_importance_sampling_clip_min": 0.5},
        {"vllm_importance_sampling_mode": "token_truncate", "vllm_importance_sampling_clip_max": 1.2},
    ],
    ids=str,
)
def test_each_other_option(tmp_path, options):
    if not options.keys() <= {each.name for each in fields(GRPOConfig)}:
        pytest.skip("This release of TRL lacks the option.")
    assert_same_update(*both(tmp_path, **options))


@pytest.mark.parametrize("corrected", [True, False])
def test_the_kl_penalty(tmp_path, corrected):
    tiny_policy(TOKENIZER).save_pretrained(tmp_path / "base")
    assert_same_update(*both(tmp_path, str(tmp_path / "base"), beta=0.5, use_bias_correction_kl=corrected))


@pytest.mark.parametrize("options", [{"max_steps": 1}, {"beta": 0.01}], ids=["some skipped", "off-policy"])
def test_all_of_grpos_figures_are_logged_with_its_values(tmp_path, options):
    """A skipped rollout's entropy is that at which it was drawn, so it equals GRPO's on a batch's first step."""
    folder = save_tiny_policy(tmp_path / "base", TOKENIZER)
    ours, theirs = (step_logs(trainer) for trainer in both(tmp_path, folder, **options))
    for got, expected in zip(ours, theirs, strict=True):
        assert expected.keys() <= got.keys()
        names = expected.keys() - {"step_time", "num_tokens", "epoch"}  # Our count of tokens leaves the prompts out.
        assert {name: got[name] for name in names} == pytest.approx({name: expected[name] for name in names}, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"num_iterations": 2}, {"steps_per_generation": 2}], ids=str)
def test_an_epoch_has_grpos_steps_and_prompts(tmp_path, options, capsys):
    options = (
        SHARED
        | {"per_device_train_batch_size": 4, "max_steps": -1, "num_train_epochs": 1, "num_iterations": 1}
        | options
    )
    seen = []

    def noted(prompts, completion_ids, **_):
        seen[-1] += prompts
        return letters(completion_ids)

    data, steps = Dataset.from_dict({"prompt": [*"abcd", "ab"]}), []
    for kind, args in (
        (GRPOTrainer, GRPOConfig(tmp_path, **options)),
        (TTPOTrainer, TTPOConfig(tmp_path, credit="siblings", **options)),
    ):
        seen.append([])
        steps.append(kind(tiny_policy(TOKENIZER), noted, args, data, processing_class=TOKENIZER).train().global_step)
    assert steps[0] == steps[1] and sorted(seen[0]) == sorted(seen[1])
    assert f"TTPO will make {steps[0]} steps" in capsys.readouterr().err
