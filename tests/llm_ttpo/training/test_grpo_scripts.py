"""What real GRPO scripts bring: TRL's own script, QLoRA, the Hub, trackers, and folders to go on from."""

import json
import logging
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pandas
import pytest
import torch
import trl
from peft import LoraConfig
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, BitsAndBytesConfig
from transformers.utils import logging as transformers_logging

import llm_ttpo
from llm_ttpo import Critic
from llm_ttpo.search import Searcher
from tests.llm_ttpo.tiny import save_tiny_policy
from tests.llm_ttpo.training.helpers import PROMPTS, TOKENIZER, make_trainer, share_of_a, step_logs, trained

LORA = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", r=2)
FOUR_BITS = BitsAndBytesConfig(load_in_4bit=True)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """bitsandbytes takes blocks of 64."""
    return save_tiny_policy(
        tmp_path_factory.mktemp("base"), TOKENIZER, hidden_size=64, head_dim=32, num_key_value_heads=2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", ["", "--use_peft --load_in_4bit --lora_target_modules all-linear"], ids=["full", "qlora"]
)
def test_trls_own_script_runs_with_the_two_names_changed(tmp_path, base, flags, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "train.jsonl").write_text("".join(json.dumps({"prompt": each}) + "\n" for each in PROMPTS))
    (tmp_path / "run.yaml").write_text(
        "loss_type: dr_grpo\nmask_truncated_completions: true\ndataloader_num_workers: 0\n"
    )
    for name in ("Config", "Trainer"):
        monkeypatch.setattr(trl, f"GRPO{name}", getattr(llm_ttpo, f"TTPO{name}"))
    arguments = f"""--config {tmp_path}/run.yaml --model_name_or_path {base} --dataset_name {tmp_path}/data {flags}
        --output_dir {tmp_path}/out --reward_funcs {share_of_a.__module__}.share_of_a --use_cpu --max_steps 2
        --max_completion_length 6 --per_device_train_batch_size 8 --num_generations 2 --learning_rate 0.01
        --critic_learning_rate 0.01 --push_to_hub --hub_model_id me/model --save_strategy no"""
    monkeypatch.setattr(sys, "argv", ["grpo.py", *arguments.split()])
    with mock.patch("transformers.trainer.hf_api") as hub:
        hub.return_value.create_repo.return_value.repo_id = "me/model"
        runpy.run_path(str(Path(trl.__file__).parent / "scripts" / "grpo.py"), run_name="__main__")
    assert hub.return_value.upload_folder.call_args.kwargs["repo_id"] == "me/model"
    card = (tmp_path / "out" / "README.md").read_text()
    assert "loss_type='dr_grpo'" in card and f"{tmp_path}/data" in card
    for folder in (tmp_path / "out", tmp_path / "out" / "critic" / "model") if flags else ():
        adapters = load_file(folder / "adapter_model.safetensors")
        assert all(weights.any() for name, weights in adapters.items() if "lora_B" in name)


@pytest.mark.slow
def test_a_qlora_critic_keeps_its_4_bit_weights_and_resumes(tmp_path, base):
    given = {"model": base, "peft_config": LORA, "quantization_config": FOUR_BITS}
    first = trained(tmp_path, given, max_steps=2, save_strategy="steps", save_steps=1)
    layers = [type(module).__module__ for module in first.critic.model.modules()]
    assert "peft.tuners.lora.bnb" in layers
    second = make_trainer(tmp_path, given, max_steps=2)
    second.train(tmp_path / "checkpoint-1")
    assert step_logs(second)[-1]["critic/loss"] == pytest.approx(step_logs(first)[-1]["critic/loss"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("credit", ["critic", "siblings"])
def test_every_qlora_adapter_learns_on_a_cpu_that_would_repack_4_bit_layers(tmp_path, base, credit, monkeypatch):
    monkeypatch.setattr("bitsandbytes.nn.modules.has_avx512bf16", lambda: True)
    given = {"model": base, "peft_config": LORA, "quantization_config": FOUR_BITS}
    # Only an adapter's first update tells: later, some gradient also passes through the other adapters.
    # The critic's first comes a step late, as its head starts at zero.
    trainer = trained(tmp_path, given, max_steps=2 if credit == "critic" else 1, credit=credit)
    model = trainer.critic.model if credit == "critic" else trainer.model
    assert [bool(weights.any()) for name, weights in model.named_parameters() if "lora_B" in name] == [True] * 14


@pytest.mark.slow
@pytest.mark.parametrize("role", ["policy", "critic"])
def test_a_4_bit_model_that_was_repacked_for_inference_is_refused(tmp_path, base, role):
    from bitsandbytes.functional import has_avx512bf16

    if not has_avx512bf16():
        pytest.skip("bitsandbytes repacks only on a CPU with AVX512-BF16")
    used = AutoModelForCausalLM.from_pretrained(base, quantization_config=FOUR_BITS, device_map="cpu")
    with torch.no_grad():
        used(torch.tensor([[5, 6]]))
    given = {"model": used} if role == "policy" else {"model": base, "critic": Critic.from_policy(used)}
    with pytest.raises(ValueError, match=f"The {role}'s 4-bit layer .*q_proj .* Load the model again"):
        make_trainer(tmp_path, given | {"peft_config": LORA})


@pytest.mark.parametrize("adapters", [None, LORA], ids=["full", "lora"])
def test_a_saved_folder_brings_its_critic_without_a_false_alarm(tmp_path, base, adapters, caplog):
    first = trained(tmp_path, {"model": base, "peft_config": adapters})
    first.save_model(tmp_path / "saved")
    transformers_logging.add_handler(caplog.handler)
    try:
        with caplog.at_level(logging.WARNING):
            second = make_trainer(tmp_path, {"model": str(tmp_path / "saved"), "processing_class": None})
    finally:
        transformers_logging.remove_handler(caplog.handler)
    assert "MISSING" not in caplog.text
    row = first.trees[0].responses[0].row
    assert first.critic.values([row])[0].any()
    assert second.critic.values([row])[0] == pytest.approx(first.critic.values([row])[0], abs=1e-6)
    second.train()


@pytest.mark.slow
@pytest.mark.parametrize("adapters", [None, LoraConfig(target_modules=["q_proj"], r=2)], ids=["full", "lora"])
def test_mistral3_trains_and_searches_on_text(tmp_path, adapters):
    sizes = {
        "hidden_size": 16,
        "intermediate_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "head_dim": 8,
    }
    text = sizes | {"model_type": "mistral", "vocab_size": len(TOKENIZER), "num_key_value_heads": 2, "eos_token_id": 0}
    config = AutoConfig.for_model("mistral3", text_config=text, vision_config=sizes | {"model_type": "pixtral"})
    AutoModelForImageTextToText.from_config(config).save_pretrained(tmp_path / "base")
    trainer = trained(tmp_path, {"model": str(tmp_path / "base"), "peft_config": adapters}, max_steps=2)
    trainer.save_model(tmp_path / "saved")
    row = trainer.trees[0].responses[0].row
    assert Critic.load(tmp_path / "saved").values([row])[0] == pytest.approx(trainer.critic.values([row])[0], abs=1e-6)
    searcher = Searcher(tmp_path / "saved", reward_funcs=share_of_a, max_completion_length=4, progress_bar=False)
    assert len(searcher.search([{"prompt": "a"}], budget=2).samples) == 2


def test_the_completions_table_reaches_the_folder_and_the_trackers(tmp_path, monkeypatch):
    trackers = {name: SimpleNamespace(run=True, Table=dict, log=mock.Mock()) for name in ("wandb", "trackio")}
    trainer = make_trainer(tmp_path, log_completions=True, num_completions_to_print=0, log_unique_prompts=True)
    trainer.args.report_to = list(trackers)
    monkeypatch.setattr("llm_ttpo.training.completions_table.import_module", trackers.get)
    trainer.train()
    table = pandas.read_parquet(tmp_path / "completions" / "completions_00001.parquet")
    assert len(table) == 18 and list(table["share_of_a"]) == share_of_a(table["completion"])
    for tracker in trackers.values():
        assert sorted(tracker.log.call_args.args[0]["completions"]["dataframe"]["prompt"]) == sorted(PROMPTS)


def test_the_start_says_what_a_step_is_and_what_a_critic_takes(tmp_path, capsys):
    trained(tmp_path, max_steps=-1, num_train_epochs=2)
    said = capsys.readouterr().err
    assert "make 2 steps" in said and "3 rounds of 6 rollouts" in said
    assert "GB with its optimiser. credit='siblings' needs none" in said


def test_vllm_starts_before_anything_touches_cuda(base, monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for name in ("is_available", "is_bf16_supported"):
        monkeypatch.setattr(torch.cuda, name, lambda name=name: events.append(name) or False)
    monkeypatch.setattr(
        "llm_ttpo.search.models.VLLMGenerator.from_pretrained", lambda *a, **k: events.append("vllm") or mock.Mock()
    )
    searcher = Searcher(base, use_vllm=True)
    assert not events
    assert searcher.models.dtype == "float32" and events[0] == "vllm"
