import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest
from transformers import TrainingArguments
from trl import GRPOConfig, TrlParser

import llm_ttpo
from llm_ttpo import TTPOConfig


def defaults_of(config_class):
    return {field.name: field.default for field in dataclasses.fields(config_class)}


def test_the_defaults_are_the_papers_and_run_on_a_cpu():
    args = TTPOConfig("out")
    assert (args.search_rounds, args.max_searches, args.max_search_fraction, args.backup) == (8, 3, 0.3, "max")
    assert (args.gamma, args.gae_lambda, args.learning_rate, args.critic_learning_rate) == (1, 0.999, 1e-6, 1e-5)
    assert (args.clip_range_vf, args.epsilon, args.beta) == (0.5, 0.2, 0)
    assert args.gradient_checkpointing and not TTPOConfig("out", use_cpu=True).bf16


def test_each_grpo_option_is_ours_with_its_default_or_is_refused_by_name():
    ours, grpo = defaults_of(TTPOConfig), defaults_of(GRPOConfig)
    differing = {name for name in grpo.keys() & ours.keys() if grpo[name] != ours[name]}
    assert differing == {"num_generations", "pad_to_multiple_of", "num_completions_to_print", "vllm_server_host"}
    assert {"loss_type", "scale_rewards"} < grpo.keys() - ours.keys()
    for name in grpo.keys() - ours.keys():
        with pytest.raises(ValueError, match=f"doesn't support these GRPOConfig options: {name}"):
            TTPOConfig("out", **{name: grpo[name]})
    with pytest.raises(TypeError, match="no_such_option"):
        TTPOConfig("out", no_such_option=1)


@pytest.mark.parametrize(
    "options",
    [
        {"auto_find_batch_size": True},
        {"deepspeed": "zero3.json"},
        {"neftune_noise_alpha": 5},
        {"dataloader_num_workers": 2},
        {"generation_kwargs": {"num_beams": 2}},
        {"generation_kwargs": {"temperature": 2}, "use_vllm": True},
        {"gradient_accumulation_steps": 2, "rollouts_per_round": 4},
        {"critic_warmup_steps": 2, "fp16": True},
        {"rollouts_per_round": 0},
        {"search_rounds": 1.5},
        {"max_searches": -1},
        {"max_search_fraction": 30},
        {"backup": "best"},
        {"critic_learning_rate": float("nan")},
        {"temperature": 0},
        {"num_mini_batches": 65},
        {"branch_no_later_than": "\boxed"},
        {"vllm_mode": "remote"},
    ],
    ids=str,
)
def test_an_option_that_cannot_work_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TTPOConfig("out", **options)


def test_a_round_is_grpos_generation_batch_by_default():
    options = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 6, "use_cpu": True}
    args = TTPOConfig("out", **options)
    assert args.rollouts_per_round == GRPOConfig("out", **options).generation_batch_size == 24
    assert args.gradient_accumulation_steps == 1
    assert dataclasses.replace(args, search_rounds=2).rollouts_per_step == 48


def test_trl_parser_reads_yaml_and_flags(tmp_path):
    path = tmp_path / "run.yaml"
    path.write_text(
        "output_dir: out\nmax_searches: 1\ncritic_learning_rate: 2e-5\nreward_weights: [1, 0.5]\n"
        "branch_no_later_than: '\\boxed'\nchat_template_kwargs:\n  enable_thinking: false\n"
    )
    flags = ["--config", str(path), "--search_rounds", "4", "--model_init_kwargs", '{"dtype": "bfloat16"}']
    (args,) = TrlParser(TTPOConfig).parse_args_and_config(flags)
    assert (args.max_searches, args.search_rounds, args.critic_learning_rate) == (1, 4, 2e-5)
    assert (args.reward_weights, args.branch_no_later_than) == ([1, 0.5], r"\boxed")
    assert (args.chat_template_kwargs, args.model_init_kwargs) == ({"enable_thinking": False}, {"dtype": "bfloat16"})
    assert "--max_search_fraction" in TrlParser(TTPOConfig).format_help()
    path.write_text("output_dir: out\nloss_type: dr_grpo\n")
    with pytest.raises(ValueError, match="loss_type"):
        TrlParser(TTPOConfig).parse_args_and_config(["--config", str(path)])


def test_the_docs_list_every_option():
    page = (Path(__file__).parents[2] / "docs" / "language-models-options.md").read_text(encoding="utf-8")
    assert [
        name for name in defaults_of(TTPOConfig).keys() - defaults_of(TrainingArguments) if f"`{name}`" not in page
    ] == []


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, llm_ttpo; print({'torch', 'transformers', 'gymnasium', 'stable_baselines3'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "trl", None)
    with pytest.raises(ImportError, match=r'pip install ".\[llm\]"'):
        llm_ttpo.TTPOTrainer  # noqa: B018
