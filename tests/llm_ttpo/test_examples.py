"""The examples, the docs' snippet and the benchmark, at small sizes."""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest
from accelerate.commands.config.config_args import load_config_from_file
from transformers import AutoModelForCausalLM
from trl.chat_template_utils import qwen3_chat_template

from llm_ttpo.generation import Draw, TransformersGenerator
from tests.llm_ttpo.tiny import tiny_policy, tiny_tokenizer

ROOT = Path(__file__).parents[2]


def run(script, monkeypatch, folder, *arguments):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    return runpy.run_path(str(script), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["TTPO", "GRPO"])
def test_the_script_from_grpo_runs_under_both_names(method, policy_folder, tmp_path, monkeypatch):
    source = (ROOT / "examples" / "from_grpo.py").read_text()
    if method == "GRPO":
        source = source.replace("llm_ttpo", "trl").replace("TTPO", "GRPO")
    (tmp_path / "script.py").write_text(source)
    trainer = run(tmp_path / "script.py", monkeypatch, tmp_path, policy_folder)["trainer"]
    assert (type(trainer).__name__, trainer.state.global_step) == (f"{method}Trainer", 2)
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "runs" / "from_grpo").config.model_type == "qwen3"


@pytest.mark.slow
def test_the_docs_snippet_runs(policy_folder, tmp_path, monkeypatch):
    snippet = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "language-models.md").read_text(), re.DOTALL)[0]
    (tmp_path / "script.py").write_text(snippet.replace("distilbert/distilgpt2", policy_folder))
    run(tmp_path / "script.py", monkeypatch, tmp_path)
    assert (tmp_path / "runs" / "brevity" / "critic" / "critic.json").is_file()


@pytest.mark.slow
def test_the_snippet_without_a_critic_runs(policy_folder, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "language-models-siblings.md").read_text()
    snippet = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
    (tmp_path / "script.py").write_text(snippet.replace("distilbert/distilgpt2", policy_folder))
    assert run(tmp_path / "script.py", monkeypatch, tmp_path)["trainer"].state.global_step == 2


@pytest.mark.slow
def test_the_example_with_tools_plays_its_game(tmp_path, monkeypatch):
    tokenizer = tiny_tokenizer()
    tokenizer.chat_template, tokenizer.eos_token = qwen3_chat_template, "<|im_end|>"
    policy = tiny_policy(tokenizer)
    policy.config.max_position_embeddings = 2048
    for part in (policy, tokenizer):
        part.save_pretrained(tmp_path / "model")
    # A random model never spells out a call, so here it is made to.
    call = tokenizer.encode('<tool_call>\n{"name": "guess", "arguments": {"number": 0}}\n</tool_call><|im_end|>')
    calls = [Draw(call), Draw(call[-1:])]
    for draw in calls:
        draw.entropies = [0.0] * len(draw)

    def generate(self, requests):
        is_first = [tokenizer.decode(each.token_ids).endswith("</think>\n\n") for each in requests]
        return [calls[not first or each.max_new_tokens < 160] for first, each in zip(is_first, requests, strict=True)]

    monkeypatch.setattr(TransformersGenerator, "generate", generate)
    trainer = run(ROOT / "examples" / "tools.py", monkeypatch, tmp_path, str(tmp_path / "model"))["trainer"]
    assert [reply.text for reply in trainer.trees[0].responses[0].turns[0].replies] == ["higher"]


@pytest.mark.slow
def test_the_snippets_for_maths_and_for_test_time_search_run(policy_folder, tmp_path, monkeypatch):
    training, search = (
        re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[0]
        for page in ("maths.md", "test-time-search.md")
    )
    small = "args=TTPOConfig('runs/mine', max_steps=1, rollouts_per_round=2, max_completion_length=4), train_dataset"
    training = training.replace("Qwen/Qwen3-1.7B", policy_folder).replace("train_dataset", small)
    search = search.replace('mine")', 'mine/checkpoint-1", max_completion_length=4)')
    (tmp_path / "script.py").write_text(f"from llm_ttpo import TTPOConfig\n{training}{search}")
    for name in ("problems.csv", "exam.csv"):
        (tmp_path / name).write_text("problem,answer\n1+1,2\n2+2,4\n")
    assert len(run(tmp_path / "script.py", monkeypatch, tmp_path)["answers"]) == 2
    assert (tmp_path / "scaling.png").stat().st_size > 0 < (tmp_path / "trees.html").stat().st_size


@pytest.mark.slow
def test_the_demo_gives_both_methods_one_budget(tmp_path, monkeypatch, capsys):
    run(ROOT / "examples" / "demo_llm.py", monkeypatch, tmp_path, "--steps", "1", "--seeds", "7")
    ppo, ttpo = json.loads((tmp_path / "runs" / "demo_llm" / "runs.json").read_text())
    assert ppo["rollouts"] == ttpo["rollouts"] == [0, 256]
    assert 0 < ppo["accuracy"][0] == ttpo["accuracy"][0] < 0.7
    assert "#1 from #0" in capsys.readouterr().out
    assert (tmp_path / "runs" / "demo_llm" / "accuracy.png").stat().st_size > 5000


@pytest.mark.slow
def test_the_benchmark_gives_both_trainers_the_same_work(policy, tokenizer):
    from benchmarks import llm_speed

    steps = llm_speed.against_grpo(policy, tokenizer, ["a", "bc"], length=6, steps=1)
    assert {each["completions/mean_length"] for each in steps.values()} == {6}
    assert steps["siblings"]["search/branches"] > 0 < steps["critic"]["megabytes"]
    trees = llm_speed.tree_work(rollouts_per_round=8, repeats=1)
    assert trees["branches"] > 0 and 900 < trees["tokens"] / 64 < 1150
    text = llm_speed.report({"trees": trees | {"machine": "m"}, "qwen3_64": steps | {"machine": "m"}})
    assert f"**{steps['grpo']['seconds'][0] / steps['critic']['seconds'][0]:.2f}x**" in text


def test_accelerate_reads_the_example_configs():
    ddp, fsdp = (
        load_config_from_file(str(ROOT / "examples" / "accelerate" / f"{name}.yaml")) for name in ("ddp", "fsdp2")
    )
    assert (ddp.distributed_type, fsdp.distributed_type) == ("MULTI_GPU", "FSDP")
    assert (fsdp.fsdp_config["fsdp_version"], fsdp.fsdp_config["fsdp_state_dict_type"]) == (2, "FULL_STATE_DICT")
