"""Half precision, and gradients that are not finite. ``make test-gpu`` runs those marked ``device`` on CUDA."""

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForSequenceClassification

from tests.llm_ttpo.tiny import tiny_policy
from tests.llm_ttpo.training.helpers import (
    ON_GPU,
    TOKENIZER,
    assert_same_weights,
    make_trainer,
    step_logs,
    trained,
    weights_of,
)


def moved_share(before, after, part):
    names = [name for name in before if name.startswith(part) and "proj" in name]
    return sum((before[name] != after[name]).sum() for name in names) / sum(before[name].numel() for name in names)


@pytest.mark.device
def test_a_bf16_model_gives_a_critic_that_learns_and_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="policy trains weights in torch.bfloat16"):
        trainer = make_trainer(
            tmp_path, {"model": tiny_policy(TOKENIZER).bfloat16()}, critic_learning_rate=1e-5, max_steps=3
        )
    before = weights_of(trainer)
    trainer.train()
    assert moved_share(before, weights_of(trainer), "critic") > 0.95


@pytest.mark.device
def test_adapters_and_the_head_are_float32_over_frozen_bf16_weights(tmp_path, recwarn):
    adapters = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", r=2)
    trainer = trained(tmp_path, {"model": tiny_policy(TOKENIZER).bfloat16(), "peft_config": adapters})
    kinds = {(each.requires_grad, each.dtype) for each in trainer.critic.model.parameters()}
    assert kinds == {(True, torch.float32), (False, torch.bfloat16)}
    assert not [each for each in recwarn if "policy trains weights" in str(each.message)]


@pytest.mark.device
@pytest.mark.filterwarnings("ignore")
def test_fp16_survives_steps_that_nothing_scores(tmp_path):
    def sometimes(completions, trainer_state, **_):
        return [len(each) if trainer_state.global_step == 1 else None for each in completions]

    trainer = make_trainer(tmp_path, {"reward_funcs": sometimes}, max_steps=4, num_mini_batches=2, fp16=ON_GPU)
    if not ON_GPU:  # Accelerate offers the scaler only on a GPU, but torch's works on a CPU too.
        trainer.accelerator.scaler, trainer.accelerator.native_amp = torch.amp.GradScaler("cpu", 4.0), True
        trainer.accelerator.unscale_gradients = unscaling(trainer.accelerator)
    before = weights_of(trainer)
    trainer.train()
    trainer.begin_step()
    assert moved_share(before, weights_of(trainer), "policy") > 0.9 or ON_GPU  # There it may still seek its scale.
    assert all(each.isfinite().all() for each in weights_of(trainer).values())
    assert ON_GPU or trainer.accelerator.scaler.get_scale() == 4


def unscaling(accelerator):
    def unscale():
        for optimizer in accelerator._optimizers:
            accelerator.scaler.unscale_(optimizer.optimizer)

    return unscale


@pytest.mark.device
def test_reward_models_have_one_precision_in_training_and_evaluation(tmp_path, policy_folder):
    judge, seen = AutoModelForSequenceClassification.from_pretrained(policy_folder, num_labels=1), []
    judge.register_forward_pre_hook(lambda *_: seen.append(torch.is_autocast_enabled(judge.device.type)))
    trainer = trained(
        tmp_path, {"reward_funcs": judge, "eval_dataset": Dataset.from_dict({"prompt": ["a"]})}, bf16=True
    )
    calls = len(seen)
    trainer.evaluate()
    assert 0 < calls < len(seen) and not any(seen)


@pytest.mark.device
@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_a_gradient_that_is_not_finite_never_reaches_the_weights(tmp_path, bad):
    trainer = make_trainer(tmp_path, num_mini_batches=2, weight_decay=0.1)
    for model in (trainer.model, trainer.critic.model):
        next(model.parameters()).register_hook(lambda gradient: gradient + bad)
    before = weights_of(trainer)
    with pytest.warns(UserWarning, match="gradient was not finite"):
        trainer.train()
    assert_same_weights(weights_of(trainer), before)
    assert step_logs(trainer)[0]["skipped_ratio"] == step_logs(trainer)[0]["critic/skipped_ratio"] == 1


@pytest.mark.filterwarnings("ignore")
def test_a_very_low_temperature_with_a_kl_penalty_does_not_end_the_run(tmp_path):
    trainer = trained(tmp_path, temperature=0.01, beta=0.04, num_iterations=2, max_steps=6, search_rounds=1)
    assert any(log["skipped_ratio"] for log in step_logs(trainer))
    assert all(each.isfinite().all() for each in weights_of(trainer).values())
