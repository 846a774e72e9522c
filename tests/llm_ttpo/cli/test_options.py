import re

import pytest

from llm_ttpo import TTPOConfig
from llm_ttpo.cli.main import read_options
from llm_ttpo.cli.options import pick
from llm_ttpo.search import SearchConfig

CONFIG = """\
output_dir: 2025-01-01
data:
  eval_data: exam.csv
  system_prompt: 'Réponds dans \\boxed{}'
train:
  model: 007
  learning_rate: 1e-6
  max_steps: 1e3
  save_strategy: no
  use_vllm: yes
  lora: {r: 4, lora_dropout: 1e-2}
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def options(*argv, config=None, encoding="utf-8"):
    if config is not None:
        with open("my.yaml", "wb") as file:
            file.write(config.encode(encoding))
        argv += ("--config", "my.yaml")
    return read_options(argv)[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_yaml_values_mean_what_they_say(encoding, newline):
    assert options("train", config=CONFIG.replace("\n", newline), encoding=encoding) == {
        "output_dir": "2025-01-01",
        "eval_data": ["exam.csv"],
        "system_prompt": r"Réponds dans \boxed{}",
        "model": "007",
        "learning_rate": 1e-6,
        "max_steps": 1000,
        "save_strategy": "no",
        "use_vllm": True,
        "lora": {"r": 4, "lora_dropout": 0.01},
    }


def test_flags_win_over_a_config_which_wins_over_its_base():
    found = options(
        *["train", "--max-steps", "3", "--use_vllm=false", "--log_completions", "--branch_no_later_than", "null"],
        *[
            "--train_data",
            "a.csv",
            "--train_data",
            "{path: b, split: test}",
            "--report_to",
            "none",
            "--reward_weights",
            "1",
            "-0.5",
        ],
        config="extends: qwen3-8b\ntrain: {max_steps: 7, epsilon: 0.1}\ndata:\n",
    )
    expected = {"max_steps": 3, "use_vllm": False, "log_completions": True, "branch_no_later_than": None}
    expected |= {"train_data": ["a.csv", {"path": "b", "split": "test"}], "reward_weights": [1, -0.5]}
    expected |= {"report_to": "none", "epsilon": 0.1, "model": "Qwen/Qwen3-8B", "num_problems": 16384}
    assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize("model", ["Qwen3-1.7B", "Qwen3-1.7B-Base", "Qwen3-8B", "Qwen3-8B-Base"])
def test_the_recipes_hold_the_papers_settings(model):
    train = options("train", "--config", model.lower(), "--use_cpu")
    args = TTPOConfig(**pick(TTPOConfig, train))
    assert (train["model"], train["max_prompt_length"], train["num_problems"]) == (f"Qwen/{model}", 1024, 16384)
    assert (args.max_steps, args.search_rounds, args.rollouts_per_step, args.max_completion_length) == (
        400,
        8,
        4096,
        2048,
    )
    assert (args.max_searches, args.max_search_fraction, args.gamma, args.gae_lambda) == (3, 0.3, 1, 0.999)
    assert (args.learning_rate, args.critic_learning_rate, args.weight_decay, args.warmup_steps) == (
        1e-6,
        1e-5,
        0.1,
        10,
    )
    assert (args.epsilon, args.clip_range_vf, args.beta, args.temperature, args.top_p) == (0.2, 0.5, 0, 1, 1)
    evaluate = options("evaluate", "--config", model.lower())
    config = SearchConfig(**pick(SearchConfig, evaluate))
    assert (evaluate["budget"], len(evaluate["eval_data"]), config.top_p, config.top_k) == (32, 6, 0.95, 0)
    assert "model" not in evaluate  # so the trained model in output_dir is scored, not the one it started from


@pytest.mark.parametrize(
    "argv, config, message",
    [
        ("train --max_step 3", None, "max_step is not an option of train. Did you mean max_steps?"),
        ("search --budgit 3", None, "Did you mean --budget?"),
        ("evaluate --guidance value", None, "--guidance is not an option of evaluate"),
        ("train my.yaml", None, "such as --config my.yaml"),
        ("search --budget many", None, "budget='many' is not allowed. Give an integer."),
        ("search --budget", None, "budget=True is not allowed"),
        ("search --use_vllm maybe", None, "Give true or false"),
        ("fly", None, "invalid choice"),
        ("search", "search: {budget: 2.5}", "Give an integer"),
        ("search", "search: {top_p: '0,95'}", "Give a number"),
        ("search", "search: {budget: }", "budget=None is not allowed"),
        ("search", "search: 8", "indented below it"),
        ("search", "budget: 8", "budget is at the top level. Indent it below `search:`"),
        ("search", "Search: {budget: 8}", "Did you mean search?"),
        ("search", "search:\n  budget: 1\n  budget: 2", "my.yaml, line 3: 'budget' is set twice"),
        ("search", "search:\n\tbudget: 1", "my.yaml, line 2: "),
        ("search", 'search: {branch_no_later_than: "\\boxed"}', "single quotes"),
        ("search", "search: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
        ("search", "search:\n  top_p:\xa00.9\n  budget: 1", "no-break spaces"),
        ("search", "extends: my.yaml", "extends itself"),
        ("search", "", "not options"),
    ],
)
def test_a_mistake_is_named(argv, config, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        options(*argv.split(), config=config)
