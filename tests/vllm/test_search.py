"""Test-time search and the commands, on a real vLLM engine and a real server."""

from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from llm_ttpo.cli.main import main
from llm_ttpo.search import Results, Searcher
from tests.llm_ttpo.search.boxing import save_checkpoint
from tests.llm_ttpo.tiny import tiny_critic
from tests.vllm.helpers import keep_weights_loadable
from tests.vllm.test_without_a_trainer import folder, url  # noqa: F401 (fixtures)

PROBLEMS = [{"prompt": prompt} for prompt in ("ab", "ba", "aab", "b", "bba", "abab")]
# With one token to draw from, both back ends must grow the same trees, but only if prefixes arrive intact.
GREEDY = {"top_k": 1, "gae_lambda": 0.0, "max_completion_length": 10, "progress_bar": False}


def nothing(completions, **kwargs):
    return [0.0] * len(completions)


def length(completions, **kwargs):
    return [len(completion[0]["content"]) % 2 for completion in completions]


def trees(model, critic, **options):
    results = Searcher(model, critic, reward_funcs=nothing, **GREEDY, **options).search(PROBLEMS, 3)
    return [(sample.tree, sample.branch_from, sample.token_ids.tolist()) for sample in results.samples]


def test_a_server_grows_the_same_trees_as_transformers(folder, url):  # noqa: F811
    critic = tiny_critic(AutoModelForCausalLM.from_pretrained(folder))
    expected = trees(folder, critic)
    assert any(origin and origin[1] > 0 for _, origin, _ in expected)
    assert trees(folder, critic, use_vllm=True, vllm_server_base_url=url) == expected


def test_an_engine_grows_the_same_trees_as_transformers_from_saved_adapters(folder, tmp_path):  # noqa: F811
    policy = AutoModelForCausalLM.from_pretrained(folder)
    critic, config = tiny_critic(policy), LoraConfig(target_modules="all-linear", init_lora_weights=False)
    torch.manual_seed(0)
    get_peft_model(policy, config).save_pretrained(tmp_path)
    engine = {"use_vllm": True, "vllm_max_model_length": 64, "vllm_engine_kwargs": {"enforce_eager": True}}
    assert trees(tmp_path, critic, **engine) == trees(tmp_path, critic) != trees(folder, critic)


def test_the_papers_recipe_trains_and_searches_with_vllm(tmp_path, monkeypatch, capsys):
    keep_weights_loadable()
    monkeypatch.chdir(tmp_path)
    model = save_checkpoint(tmp_path / "model", head_dim=32, hidden_size=64, max_position_embeddings=3072)
    Path("train.csv").write_text("problem,answer\n1+1,2\n2+1,3\n")
    Path("exam.csv").write_text("problem,answer\n2-1,1\n3-1,2\n2+2,4\n")
    shared = ["--config", "qwen3-1.7b", "--eval_data", "exam.csv", "--max_completion_length", "8"]
    shared += ["--reward_funcs", f"{__name__}:length"]
    sizes = ["--max_steps", "2", "--rollouts_per_round", "4", "--search_rounds", "2", "--use_cpu"]
    assert main(["train", "--model", model, "--train_data", "train.csv", *shared, *sizes]) == 0
    assert main(["search", *shared, "--budget", "4", "--vllm_engine_kwargs", "{enforce_eager: true}"]) == 0
    assert "reward-guided gain pass@k" in capsys.readouterr().out
    baseline = Results.load("runs/qwen3-1.7b/results/independent.jsonl")
    assert len({tuple(sample.token_ids) for sample in baseline.samples}) == 12
