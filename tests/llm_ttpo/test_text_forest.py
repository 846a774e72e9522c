import math

import numpy as np
import pytest

from llm_ttpo.branch_limit import NoLaterThan
from llm_ttpo.generation import Sampling, TransformersGenerator
from llm_ttpo.prompts import PromptEncoder
from llm_ttpo.rollouts import RolloutSampler
from llm_ttpo.scoring import RewardScorer
from llm_ttpo.text_forest import TextForest
from tests.llm_ttpo.tiny import tiny_critic, tiny_policy, tiny_tokenizer
from ttpo_core import SearchSettings, Start

LIMIT = 8
TOKENIZER = tiny_tokenizer("abcd")
ENCODER = PromptEncoder(TOKENIZER, LIMIT)


def failing(completions, **_):
    return [0.0] * len(completions)


def make_sampler(reward=failing, stop=(0,)):
    policy = tiny_policy(TOKENIZER)
    generator = TransformersGenerator(policy, Sampling(stop_token_ids=stop))
    return RolloutSampler(generator, LIMIT, reward and RewardScorer(reward, TOKENIZER), tiny_critic(policy))


def take_prompts(count):
    return ENCODER.encode({"prompt": "abc"[: 1 + index % 3]} for index in range(count))


def grown(sampler, rounds=4, branch_limit=None, **settings):
    forest, rng = TextForest(SearchSettings(**settings), branch_limit), np.random.default_rng(0)
    for _ in range(rounds):
        forest.run_round(sampler, 10, take_prompts, rng)
    return forest


def test_each_rollout_is_scored_once_with_the_original_prompt_and_the_whole_response():
    calls = []

    def reward(prompts, completion_ids, **_):
        calls.extend(zip(prompts, completion_ids, strict=True))
        return [0.0] * len(prompts)

    forest = grown(make_sampler(reward), gae_lambda=0.5)
    responses = [response for tree in forest.trees for response in tree.responses]
    assert len(calls) == 40
    assert sorted(calls) == sorted((response.prompt.example["prompt"], response.token_ids) for response in responses)
    assert any(response.start > 0 for response in responses)
    for tree in forest.trees:
        for index, response in enumerate(tree.responses):
            along_path = [tree.responses[part].own_tokens[start:stop] for part, start, stop in tree.tree.path_to(index)]
            assert response.token_ids == [token for part in along_path for token in part]
            assert len(response.token_ids) <= LIMIT


def test_branches_at_the_first_token_the_last_the_length_limit_and_inside_a_branch():
    sampler, forest, rng = make_sampler(stop=()), TextForest(SearchSettings(max_searches=9)), np.random.default_rng(0)
    (trunk,) = forest.grow(sampler, [], take_prompts(1), rng)
    first, last, middle = forest.grow(sampler, [Start(0, (0, step)) for step in (0, LIMIT - 1, 2)], [], rng)
    (nested,) = forest.grow(sampler, [Start(0, (3, 3))], [], rng)
    assert [response.start for response in (first, last, middle, nested)] == [0, LIMIT - 1, 2, 5]
    assert last.token_ids[:-1] == trunk.token_ids[:-1] and len(last.own_tokens) == 1
    assert nested.token_ids[:5] == trunk.token_ids[:2] + middle.own_tokens[:3]
    assert all(len(response.token_ids) == LIMIT and response.truncated for response in forest.trees[0].responses)
    # A branch starts in the state that it left from, so both have the same value.
    starts = [response.values[0] for response in (first, last, middle, nested)]
    np.testing.assert_allclose(starts, [*trunk.values[[0, LIMIT - 1, 2]], middle.values[3]], atol=1e-6)


def test_an_immediate_eos_is_a_rollout_of_one_token_that_can_be_retried():
    forest = grown(make_sampler(stop=tuple(range(len(TOKENIZER)))))
    assert max(len(tree.responses) for tree in forest.trees) > 1
    for response in (response for tree in forest.trees for response in tree.responses):
        assert (len(response.token_ids), response.start, response.truncated) == (1, 0, False)


@pytest.mark.parametrize("rounds", [2, 3, 6])
def test_searched_trees_stay_under_the_cap(rounds):
    def searched(fraction):
        trees = grown(make_sampler(), rounds, max_search_fraction=fraction).trees
        return sum(len(tree.responses) > 1 for tree in trees), math.floor(0.3 * len(trees))

    count, cap = searched(0.3)
    assert 0 < count <= cap
    count, cap = searched(1.0)
    assert count > cap


def test_no_branch_keeps_the_marker():
    def kept_prefixes(branch_limit):
        trees = grown(make_sampler(stop=()), 6, branch_limit, gae_lambda=0.5).trees
        return [TOKENIZER.decode(branch.token_ids[: branch.start]) for tree in trees for branch in tree.responses[1:]]

    assert any("b" in prefix for prefix in kept_prefixes(None))
    limited = kept_prefixes(NoLaterThan(TOKENIZER, "b"))
    assert any(limited) and not any("b" in prefix for prefix in limited)


def test_a_response_that_no_function_scores_joins_no_tree():
    def only_short(completion_ids, **_):
        return [0.0 if len(ids) < 5 else None for ids in completion_ids]

    forest = grown(make_sampler(only_short))
    in_trees = [response for tree in forest.trees for response in tree.responses]
    assert all(len(response.token_ids) < 5 for response in in_trees)
    assert forest.unscored and len(forest.unscored) + len(in_trees) == 40
    assert [len(tree.tree) for tree in forest.trees] == [len(tree.responses) for tree in forest.trees]


def test_value_guided_search_needs_no_reward():
    forest = grown(make_sampler(reward=None), guidance="value", baseline="mean")
    assert 0 < len(forest.trees) < 40 and not forest.unscored
    assert any(tree.greedy_response() is not tree.responses[0] for tree in forest.trees)
