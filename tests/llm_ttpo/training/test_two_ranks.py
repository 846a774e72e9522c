"""Two CPU ranks under torchrun, with DDP and with FSDP2."""

import pytest
import torch
from transformers import AutoModelForCausalLM

from llm_ttpo import Critic
from llm_ttpo.generation import TransformersGenerator
from tests.llm_ttpo.tiny import tiny_policy
from tests.llm_ttpo.training import on_two_ranks
from tests.llm_ttpo.training.helpers import (
    TOKENIZER,
    OnKnownTrees,
    assert_same_weights,
    named_weights,
    step_logs,
    trained,
    weights_of,
)
from tests.llm_ttpo.training.launch import torchrun

pytestmark = pytest.mark.slow
MODES = pytest.mark.parametrize("mode", ["ddp", "fsdp"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_ranks")
    torchrun(on_two_ranks.__name__, folder)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank-{rank}.pt", weights_only=False) for rank in range(2)]


@pytest.mark.parametrize("case", ["uneven", "empty", "lora"])
def test_two_ranks_give_the_update_of_one_on_the_same_trees(ranks, tmp_path, case):
    alone = trained(tmp_path, on_two_ranks.models_for(case), OnKnownTrees, **on_two_ranks.SAME_TREES)
    for result in (rank[mode, case] for rank in ranks for mode in ("ddp", "fsdp")):
        assert_same_weights(result["weights"], weights_of(alone), 1e-5)
        for got, expected in zip(result["logs"], step_logs(alone), strict=True):
            names = [name for name in expected if "time" not in name]
            assert {name: got[name] for name in names} == pytest.approx(
                {name: expected[name] for name in names}, abs=1e-4
            )


@MODES
@pytest.mark.parametrize(("case", "slots"), [("search", (3, 2)), ("one slot", (1, 0))])
def test_unequal_and_empty_ranks_search_train_and_evaluate_together(ranks, mode, case, slots):
    first, second = (rank[mode, case] for rank in ranks)
    assert_same_weights(first["weights"], second["weights"])
    for result, count in zip((first, second), slots, strict=True):
        assert [len(call) for call in result["calls"]] == [count] * (6 if count else 0)
    log = first["logs"][-1]
    assert log["search/trees"] + log["search/branches"] == 3 * sum(slots) and log["search/branches"] > 0
    assert len(set(first["roots"] + second["roots"])) == log["search/trees"]
    assert (first["evaluated"], second["evaluated"]) == ([[0], [2]], [[1]])
    assert first["evaluation"]["eval_reward"] == second["evaluation"]["eval_reward"]


@MODES
def test_a_resumed_run_equals_an_unbroken_one(ranks, mode):
    for rank in ranks:
        assert_same_weights(rank[mode, "resumed"]["weights"], rank[mode, "search"]["weights"])
        assert rank[mode, "resumed"]["calls"] == rank[mode, "search"]["calls"][3:]


@MODES
def test_the_saved_models_are_whole(ranks, folder, mode):
    final = folder / mode / "uneven" / "final"
    loaded = named_weights(AutoModelForCausalLM.from_pretrained(final), Critic.load(final).model)
    assert_same_weights(loaded, ranks[0][mode, "uneven"]["weights"])


def test_ranks_that_share_a_generator_each_get_their_own_results(ranks):
    generator = TransformersGenerator(tiny_policy(TOKENIZER), on_two_ranks.GREEDY)
    first, second = map(generator.generate, on_two_ranks.REQUESTS)
    assert [rank["shared"] for rank in ranks] == [[(first, [])] * 2, [(second, second)] * 2]


@MODES
def test_a_group_that_lies_on_two_ranks_has_baselines_from_both_and_resumes_within_a_batch(ranks, mode):
    trees = [tree for rank in ranks for tree in rank[mode, "siblings"]["trees"]]
    assert sum(len(rewards) for _, rewards in trees) == 8 and all(rank[mode, "siblings"]["trees"] for rank in ranks)
    # Each rank lists its planned trees, three and two, before any that stand in for a branch.
    own = [rank[mode, "siblings"]["trees"] for rank in ranks]
    planned = [(value, sum(rewards) / len(rewards)) for value, rewards in own[0][:3] + own[1][:2]]
    total = sum(worth for _, worth in planned)
    assert [value for value, _ in planned] == pytest.approx([(total - worth) / 4 for _, worth in planned])
    assert_same_weights(ranks[1][mode, "siblings resumed"]["weights"], ranks[0][mode, "siblings"]["weights"])


def test_fsdp_trains_adapters_in_bf16_when_the_reference_is_the_first_to_run(ranks):
    assert ranks[0]["bf16"][0]["grad_norm"] > 0


def test_each_rank_has_its_own_random_numbers(ranks):
    assert len({rank["ddp", "siblings"]["draw"] for rank in ranks}) == 2
