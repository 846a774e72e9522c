import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from transformers import TrainingArguments
from trl import GRPOConfig, TrlParser

import llm_ttpo
from llm_ttpo import TTPOConfig
from llm_ttpo.grpo_options import CANNOT_CHANGE_THE_RESULT, ONLY_THE_DEFAULT, borrowed_defaults


def defaults_of(config_class):
    return {field.name: field.default for field in dataclasses.fields(config_class)}


def test_the_defaults_are_the_papers_and_run_on_a_cpu():
    args = TTPOConfig("out")
    assert (args.max_searches, args.max_search_fraction, args.backup) == (3, 0.3, "max")
    assert TTPOConfig("out", rollouts_per_round=5).pace.rounds == (5,) * 8
    assert (args.gamma, args.gae_lambda, args.learning_rate, args.critic_learning_rate) == (1, 0.999, 1e-6, 1e-5)
    assert (args.clip_range_vf, args.epsilon, args.beta) == (0.5, 0.2, 0)
    assert args.gradient_checkpointing and not TTPOConfig("out", use_cpu=True).bf16


def test_every_option_of_grpo_is_a_field_and_has_been_classed():
    ours, grpo = defaults_of(TTPOConfig), defaults_of(GRPOConfig)
    differing = {"num_generations", "pad_to_multiple_of", "num_completions_to_print", "vllm_server_host"}
    # Our None for checkpointing means True, which is how older releases of TRL spell it.
    differing |= {"vllm_importance_sampling_correction", "gradient_checkpointing"}
    assert {name for name in grpo if grpo[name] != ours[name]} <= differing
    assert borrowed_defaults(TTPOConfig).keys() - {*CANNOT_CHANGE_THE_RESULT, *ONLY_THE_DEFAULT} == set()
    with pytest.raises(TypeError, match="no_such_option"):
        TTPOConfig("out", no_such_option=1)


def test_grpos_own_defaults_and_options_without_effect_are_accepted():
    own = {name: value for name, value in defaults_of(GRPOConfig).items() if name not in defaults_of(TrainingArguments)}
    harmless = {"dataloader_num_workers": 2, "disable_dropout": True, "cache_implementation": "static"}
    assert TTPOConfig("out", **own | harmless).rollouts_per_step == 8


@pytest.mark.parametrize("name", sorted(ONLY_THE_DEFAULT.keys() & defaults_of(GRPOConfig).keys()))
def test_another_value_than_we_follow_is_refused_by_name_however_it_comes(name, tmp_path):
    value = True if defaults_of(GRPOConfig)[name] is False else 0.5
    (tmp_path / "run.yaml").write_text(f"output_dir: out\n{name}: {value}\n")
    later = TTPOConfig("out")
    setattr(later, name, value)
    parse = TrlParser(TTPOConfig).parse_args_and_config
    for way in (
        lambda: TTPOConfig("out", **{name: value}),
        lambda: parse(["--config", str(tmp_path / "run.yaml")], fail_with_unknown_args=False),
        lambda: llm_ttpo.TTPOTrainer("no model is loaded", len, later),
    ):
        with pytest.raises(ValueError, match=f"GRPOConfig options: {name}={value}"):
            way()


@pytest.mark.parametrize("options", [{"generation_batch_size": 48}, {"steps_per_generation": 12}], ids=str)
def test_grpos_larger_generation_batch_becomes_minibatches(options):
    args = TTPOConfig("out", per_device_train_batch_size=4, gradient_accumulation_steps=6, search_rounds=3, **options)
    assert args.pace == ((48, 48, 48), 2, True)


def test_a_process_takes_one_of_several_gpus():
    args = TTPOConfig("out", use_cpu=True)
    args._n_gpu = 2  # what transformers finds on a machine with two
    assert (args.n_gpu, args.train_batch_size) == (1, 8)


@pytest.mark.parametrize(
    "options",
    [
        {"auto_find_batch_size": True},
        {"deepspeed": "zero3.json"},
        {"neftune_noise_alpha": 5},
        {"loss_type": "best"},
        {"sync_ref_model": True},
        {"top_entropy_quantile": 20},
        {"multi_objective_aggregation": "normalize_then_sum", "search_rounds": 2},
        {"pad_to_multiple_of": "wide"},
        {"num_generations": 3},
        {"scale_rewards": "prompt"},
        {"credit": "none"},
        {"critic_sigmoid": True, "credit": "siblings"},
        {"num_generations": 3, "credit": "siblings"},
        {"generation_batch_size": 16, "steps_per_generation": 2},
        {"vllm_importance_sampling_correction": True, "use_vllm": True, "top_p": 0.9},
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


@pytest.mark.parametrize(("accumulation", "rounds"), [(2, (6, 2)), (6, (18, 6)), (16, (34, 10, 10, 10))])
def test_the_rounds_of_search_fit_inside_grpos_batch(accumulation, rounds):
    options = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": accumulation, "use_cpu": True}
    args, grpo = TTPOConfig("out", **options), GRPOConfig("out", **options)
    assert (args.rollouts_per_step, args.num_generations) == (grpo.generation_batch_size, grpo.num_generations)
    assert args.pace.rounds == rounds
    assert dataclasses.replace(args, search_rounds=2).pace.rounds == (sum(rounds),) * 2


@pytest.mark.parametrize("kwargs", [{"structured_outputs": {"regex": "a"}}, {"top_p": 0.9}, {"min_tokens": 2}], ids=str)
def test_generation_kwargs_that_change_the_distribution_turn_vllms_correction_off(kwargs):
    options = {"use_vllm": True, "credit": "siblings", "use_cpu": True}
    assert TTPOConfig("out", **options, generation_kwargs={"stop": ["."]}).corrects_vllm
    assert not TTPOConfig("out", **options, generation_kwargs=kwargs).corrects_vllm
    with pytest.raises(ValueError, match="generation_kwargs for a difference"):
        TTPOConfig("out", **options, generation_kwargs=kwargs, vllm_importance_sampling_correction=True)


@pytest.mark.parametrize(("capability", "padding"), [((8, 0), None), ((9, 0), 128)])
def test_automatic_padding_follows_the_gpu(monkeypatch, capability, padding):
    args = TTPOConfig("out", use_cpu=True)
    assert args.pad_to_multiple_of is None
    monkeypatch.setattr(TTPOConfig, "device", torch.device("cuda"))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    args.pad_to_multiple_of = "auto"
    args._fill_padding()
    assert args.pad_to_multiple_of == padding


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
    path.write_text("output_dir: out\nloss_type: best\n")
    with pytest.raises(ValueError, match="loss_type"):
        TrlParser(TTPOConfig).parse_args_and_config(["--config", str(path)])


def test_the_docs_list_every_option():
    page = (Path(__file__).parents[2] / "docs" / "language-models-options.md").read_text(encoding="utf-8")
    own = defaults_of(TTPOConfig).keys() - defaults_of(TrainingArguments) - set(CANNOT_CHANGE_THE_RESULT)
    assert [name for name in own if f"`{name}`" not in page] == []


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, llm_ttpo; print({'torch', 'transformers', 'gymnasium', 'stable_baselines3'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "trl", None)
    with pytest.raises(ImportError, match=r'pip install ".\[llm\]"'):
        llm_ttpo.TTPOTrainer  # noqa: B018
