"""Training with a real vLLM engine in the trainer's process."""

import gc
import os

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig

from llm_ttpo.generation import Request, VLLMGenerator
from tests.llm_ttpo.training.helpers import LIMIT, assert_same_weights, make_trainer, step_logs, weights_of
from tests.llm_ttpo.training.launch import torchrun
from tests.vllm import on_two_ranks
from tests.vllm.helpers import ENGINE, GREEDY, REQUESTS, greedy_with_transformers, keep_weights_loadable, save_policy

# Longer than a block of the prefix cache.
LONG_PROMPTS = Dataset.from_dict({"prompt": ["abc" * 50, "d", "cb" * 70]})
OPTIONS = ENGINE | {"max_steps": 3, "critic_learning_rate": 1e-3, "critic_sigmoid": True, "max_search_fraction": 1.0}


@pytest.fixture(autouse=True)
def colocated():
    keep_weights_loadable()
    # TRL leaves RANK and its like set, which would make the next trainer think that it was launched distributed.
    before = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(before)
    gc.collect()  # An engine that is freed later would end the process groups of the next one.


def greedy_with_vllm(trainer):
    return VLLMGenerator(trainer.engine.trl.llm, GREEDY).generate(REQUESTS)


def count_calls(owner, name, log):
    original = getattr(owner, name)

    def counted(*arguments, **options):
        log.append(result := original(*arguments, **options))
        return result

    setattr(owner, name, counted)


@pytest.mark.parametrize(
    "adapters", [None, LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear")], ids=["full", "lora"]
)
def test_the_engine_follows_the_weights_with_one_sync_for_each_update(tmp_path, adapters):
    given = {"model": save_policy(tmp_path / "base"), "train_dataset": LONG_PROMPTS, "eval_dataset": LONG_PROMPTS}
    trainer = make_trainer(tmp_path, given | {"peft_config": adapters}, **OPTIONS, learning_rate=3e-2)
    initial = greedy_with_vllm(trainer)
    assert initial == greedy_with_transformers(trainer.model)
    syncs, rounds = [], []
    count_calls(trainer.engine.trl, "sync_weights", syncs)
    count_calls(trainer.engine.trl.llm, "generate", rounds)

    trainer.train()
    assert (len(syncs), [len(outputs) for outputs in rounds]) == (3, [6] * 9)
    assert step_logs(trainer)[0]["search/branches"] > 0
    assert all(len(response.token_ids) <= LIMIT for tree in trainer.trees for response in tree.responses)
    assert sum(output.num_cached_tokens for output in rounds[-1]) > 0

    trainer.evaluate()
    assert initial != greedy_with_vllm(trainer) == greedy_with_transformers(trainer.model)


def test_sampling_follows_the_seeds_and_the_stop_tokens_and_a_resumed_run_equals_an_unbroken_one(tmp_path):
    options = OPTIONS | {"save_strategy": "steps", "save_steps": 2}
    trainer = make_trainer(tmp_path, {"model": save_policy(tmp_path / "base")}, **options)
    requests = [Request([4], 8, seed) for seed in range(30)]
    rows = trainer.engine.generator.generate(requests)
    assert rows == trainer.engine.generator.generate(requests) and len(set(map(tuple, rows))) > 15
    assert all(0 not in row[:-1] and (row[-1] == 0 or len(row) == 8) for row in rows)
    assert {row[-1] == 0 for row in rows} == {True, False}

    trainer.train()
    unbroken = weights_of(trainer)
    trainer.train(resume_from_checkpoint=tmp_path / "checkpoint-2")
    assert_same_weights(weights_of(trainer), unbroken)


def test_two_ranks_with_an_engine_each_or_one_between_them(tmp_path):
    save_policy(tmp_path / "base")
    for parallel in (1, 2):
        torchrun(on_two_ranks.__name__, tmp_path, parallel)
        first, second = (torch.load(tmp_path / f"rank-{rank}.pt", weights_only=False) for rank in range(2))
        assert_same_weights(first["weights"], second["weights"])
        assert (first["rollouts"], second["rollouts"]) == (3, 0)
        for rank in (first, second):
            assert rank["initial"] != rank["vllm"] == rank["transformers"]


def test_siblings_branch_by_vllms_entropies_and_its_log_probs_are_the_trainers(tmp_path):
    trainer = make_trainer(
        tmp_path, {"model": save_policy(tmp_path / "base")}, **ENGINE, credit="siblings", temperature=0.7
    )
    trainer.train()
    (log,) = step_logs(trainer)
    # The engine computes in half precision.
    assert log["search/branches"] > 0 and 0 < log["sampling/sampling_logp_difference/max"] < 0.08
    entropies = [each for tree in trainer.trees for response in tree.responses for each in response.entropies]
    assert 0.7 * log["entropy"] < sum(entropies) / len(entropies) < 1.1 * log["entropy"]
