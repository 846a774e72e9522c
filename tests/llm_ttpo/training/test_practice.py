"""More rollouts for hard prompts, from the prefixes of solutions."""

import pytest

from llm_ttpo.credit.practice import MAX_VISITS, Practice
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response
from tests.llm_ttpo.training.helpers import (
    TOKENIZER,
    assert_same_weights,
    config,
    make_trainer,
    step_logs,
    trained,
    weights_of,
)

OPTIONS = {"credit": "siblings", "practice_share": 0.5, "max_completion_length": 12}
SOLVED = {"train_dataset": [{"prompt": prompt, "worked": "abababab"} for prompt in ("a", "b", "c", "ab")]}
SOLUTION = list(range(10))


def never(completions, **_):
    return [len(each) / 100 for each in completions]


def group(wins, name="p"):
    prompt = Prompt({"prompt": name}, [1])
    return [Response(prompt, SOLUTION if n < wins else [9], reward=float(n < wins)) for n in range(8)]


def practice(folder, **options):
    return Practice(config(folder, **OPTIONS | options), TOKENIZER)


def prefixes_with(wins, folder):
    own, lengths = practice(folder), []
    own.review(group(1), None)
    while taken := own.take(2):
        assert taken[0].prefix == SOLUTION[: len(taken[0].prefix)]
        lengths.append(len(taken[0].prefix))
        own.review(group(wins), taken[0])
    return lengths


def test_the_prefix_of_a_rare_success_shrinks_while_the_policy_succeeds_and_grows_while_it_fails(tmp_path):
    assert prefixes_with(8, tmp_path) == [7, 4, 1, 0]
    assert prefixes_with(0, tmp_path) == [7, *[9] * (MAX_VISITS - 1)]


def test_an_easy_prompt_is_not_kept_and_an_unsolved_one_gets_one_more_group(tmp_path):
    own = practice(tmp_path)
    own.review(group(4, "easy"), None)
    own.review(group(0, "unsolved"), None)
    (hard,) = own.take(8)
    assert (hard.example, hard.prefix) == ({"prompt": "unsolved"}, [])
    own.review(group(0, "unsolved"), hard)
    assert own.take(8) == []


def test_only_the_latest_prompts_are_kept(tmp_path):
    own = practice(tmp_path, max_hard_prompts=2)
    for name in "abc":
        own.review(group(1, name), None)
    assert [hard.example["prompt"] for hard in own.take(100)] == ["b", "c"]


@pytest.mark.parametrize("max_searches", [0, 2])
def test_a_reference_prefix_is_context_and_is_neither_trained_on_nor_counted(tmp_path, max_searches):
    options = OPTIONS | {"solution_column": "worked", "max_steps": 2, "max_searches": max_searches}
    trainer = trained(tmp_path, SOLVED | {"reward_funcs": never}, **options)
    prefix = TOKENIZER.encode("ababab", add_special_tokens=False)
    practised = [tree for tree in trainer.trees if tree.responses[0].is_practice]
    assert sum(len(tree.responses) for tree in practised) == 4
    for tree, samples in zip(practised, trainer.credit.samples(practised), strict=True):
        for response, sample in zip(tree.responses, samples, strict=True):
            assert response.token_ids[:6] == prefix and response.start >= 6
            assert sample.row.steps == len(sample.columns["weights"]) == len(response.token_ids) - response.start
    first, last = step_logs(trainer)
    responses = [each for tree in trainer.trees for each in tree.responses]
    assert last["num_tokens"] - first["num_tokens"] == sum(len(each.token_ids) - each.start for each in responses)
    fresh = [each.reward for each in responses if not (each.is_practice or each.is_branch)]
    assert last["reward"] == pytest.approx(sum(fresh) / len(fresh))


def test_what_is_kept_survives_a_checkpoint(tmp_path):
    given, options = SOLVED | {"reward_funcs": never}, OPTIONS | {"solution_column": "worked", "max_steps": 4}
    unbroken = trained(tmp_path, given, save_strategy="steps", save_steps=2, **options)
    resumed = make_trainer(tmp_path, given, **options)
    resumed.train(tmp_path / "checkpoint-2")
    assert resumed.practice.state_dict() == unbroken.practice.state_dict()
    assert len(unbroken.practice.state_dict()["prompts"]) == 5
    assert_same_weights(weights_of(resumed), weights_of(unbroken), 0 if resumed.args.use_cpu else 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solution_column": "wroked"}, "'wroked' is not in the dataset"),
        ({"practice_share": 0.2}, "less than one of a batch's 2 group"),
        ({"practice_share": 0, "solution_column": "worked"}, "no effect without practice_share"),
        ({"credit": "critic"}, "needs credit='siblings'"),
    ],
)
def test_options_that_cannot_work_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        trained(tmp_path, SOLVED | {"reward_funcs": never}, **OPTIONS | options)
