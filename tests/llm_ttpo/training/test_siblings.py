"""``credit="siblings"`` with branches."""

import numpy as np
import pytest
import torch
from peft import LoraConfig

from llm_ttpo.search import Results, Searcher, table, tree_html
from tests.llm_ttpo.tiny import save_tiny_policy, tiny_policy
from tests.llm_ttpo.training.helpers import (
    LIMIT,
    TOKENIZER,
    assert_same_weights,
    make_trainer,
    named_weights,
    share_of_a,
    step_logs,
    trained,
    weights_of,
)

SGD = {"credit": "siblings", "optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0.0}


def log_prob(policy, context, token):
    return policy(torch.tensor([context])).logits[0, -1].log_softmax(-1)[token]


def steps_by_leaf(group):
    """For each response of a group of trees: its weight and its tokens' advantages, worked out plainly."""
    means = [np.mean([each.reward for each in tree.responses]) for tree in group]
    for number, (tree, mean) in enumerate(zip(group, means, strict=True)):
        # Five trees are planned. A later one stands in for a branch, and is in no baseline.
        baseline = np.mean([other for at, other in enumerate(means[:5]) if at != number])
        fork = tree.responses[-1].start
        for response, sibling in zip(tree.responses, tree.responses[::-1], strict=True):
            after = response.reward - (sibling.reward if fork else baseline)
            yield (
                response,
                1 / len(tree.responses),
                [mean - baseline] * fork + [after] * (len(response.token_ids) - fork),
            )


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("loss_type", ["dapo", "grpo", "dr_grpo"])
def test_the_gradient_is_the_weighted_sum_over_whole_responses(tmp_path, loss_type, masked):
    options = {"loss_type": loss_type, "mask_truncated_completions": masked, "scale_rewards": "none", "seed": 3}
    trainer = trained(tmp_path, **SGD | options, num_generations=8, rollouts_per_round=16)
    assert step_logs(trainer)[0]["search/branches"] >= 3 and trainer.critic is None
    prompts = dict.fromkeys(tree.prompt.example["prompt"] for tree in trainer.trees)
    groups = [[tree for tree in trainer.trees if tree.prompt.example["prompt"] == prompt] for prompt in prompts]
    assert [sum(len(tree.responses) for tree in group) for group in groups] == [8, 8]
    leaves = [leaf for group in groups for leaf in steps_by_leaf(group) if not (masked and leaf[0].truncated)]
    tokens = sum(weight * len(advantages) for _, weight, advantages in leaves)
    policy, loss = tiny_policy(TOKENIZER), 0
    for response, weight, advantages in leaves:
        divisor = {"dapo": tokens, "grpo": len(trainer.trees) * len(advantages), "dr_grpo": len(trainer.trees) * LIMIT}
        for place, (token, advantage) in enumerate(zip(response.token_ids, advantages, strict=True)):
            context = response.prompt.token_ids + response.token_ids[:place]
            loss -= weight * advantage * log_prob(policy, context, token) / divisor[loss_type]
    loss.backward()
    torch.optim.SGD(policy.parameters(), 1.0).step()
    assert_same_weights(weights_of(trainer), named_weights(policy, None), 1e-5)


def test_a_branch_starts_where_the_entropy_passes_its_share_of_a_usual_responses(tmp_path):
    trainer, policy = trained(tmp_path, credit="siblings", rollouts_per_round=32), tiny_policy(TOKENIZER)

    def so_far(root):
        logits = policy(torch.tensor([root.prompt.token_ids + root.token_ids[:-1]])).logits[0, -len(root.token_ids) :]
        return torch.distributions.Categorical(logits=logits).entropy().cumsum(0)

    forks = 0
    for group in range(8):
        first, *others = [tree.responses for tree in trainer.trees if tree.responses[0].group == group]
        budget = (so_far(others[0][0])[-1] + so_far(others[1][0])[-1]) / 2 / 2
        step = int((so_far(first[0]) > budget).int().argmax())
        assert [branch.start for branch in first[1:]] == [step] * (step > 0)
        forks += step > 0
    assert forks > 2


def only_for_bcd(prompts, completions, **_):
    return [share * (prompt == "bcd") for prompt, share in zip(prompts, share_of_a(completions), strict=True)]


def tokens_trained_on(trainer):
    counts, layer = [], trainer.model.get_input_embeddings()
    with layer.register_forward_pre_hook(lambda _, ids: counts.append(ids[0].numel() * torch.is_grad_enabled())):
        trainer.train()
    return sum(counts)


def test_a_prompt_is_trained_on_once_and_a_group_of_equal_rewards_not_at_all(tmp_path):
    options = SGD | {"num_generations": 8, "rollouts_per_round": 40}
    trainer = make_trainer(tmp_path, {"reward_funcs": only_for_bcd}, **options)
    count = tokens_trained_on(trainer)
    paid = [each for tree in trainer.trees for each in tree.responses if tree.prompt.example["prompt"] == "bcd"]
    assert 3 < count <= 3 + len({tuple(each.token_ids[:stop]) for each in paid for stop in range(1, LIMIT)})
    # A tiny entropy bonus makes every rollout count.
    plain = make_trainer(tmp_path, {"reward_funcs": only_for_bcd}, **options, share_prefixes=False, entropy_coef=1e-12)
    assert tokens_trained_on(plain) > 5 * count
    assert_same_weights(weights_of(trainer), weights_of(plain), 1e-5)


@pytest.mark.parametrize("credit", ["siblings", "critic"])
@pytest.mark.parametrize(("tries", "with_signal", "prompts"), [(9, 2, 10), (3, 1, 6)])
def test_dynamic_sampling_refills_the_batch_within_its_tries(tmp_path, credit, tries, with_signal, prompts):
    given = {"reward_funcs": only_for_bcd, "train_dataset": [{"prompt": each} for each in ("a", "b", "c", "d", "bcd")]}
    options = {"rollouts_per_round": None, "search_rounds": None, "per_device_train_batch_size": 16}
    options |= {"num_generations": 8, "shuffle_dataset": False, "dynamic_sampling_tries": tries}
    trainer = trained(tmp_path, given, credit=credit, dynamic_sampling=True, **options)
    kept = {tree.responses[0].group: tree.prompt.example["prompt"] for tree in trainer.trees}
    assert (len(kept), list(kept.values()).count("bcd")) == (2, with_signal)
    assert step_logs(trainer)[0]["num_prompts"] == prompts


@pytest.mark.device
@pytest.mark.parametrize(
    "adapters", [None, LoraConfig(task_type="CAUSAL_LM", r=2, target_modules="all-linear")], ids=["full", "lora"]
)
def test_a_run_that_is_resumed_within_a_batch_equals_an_unbroken_one(tmp_path, adapters):
    options = {"credit": "siblings", "num_mini_batches": 2, "num_iterations": 2, "beta": 0.1, "max_steps": 6}
    unbroken = trained(tmp_path, {"peft_config": adapters}, save_strategy="steps", save_steps=3, **options)
    resumed = make_trainer(tmp_path, {"peft_config": adapters}, **options)
    resumed.train(tmp_path / "checkpoint-3")
    assert_same_weights(weights_of(resumed), weights_of(unbroken), 0 if resumed.args.use_cpu else 1e-4)
    assert not (tmp_path / "checkpoint-3" / "critic").exists()
    with pytest.raises(ValueError, match="trained with credit='siblings'"):
        make_trainer(tmp_path).train(tmp_path / "checkpoint-3")


@pytest.mark.slow
def test_it_learns(tmp_path):
    logs = step_logs(trained(tmp_path, credit="siblings", rollouts_per_round=32, max_steps=15))
    assert logs[0]["reward"] < 0.3 and logs[-1]["reward"] > 0.8


def test_reward_guided_search_needs_no_critic_and_spends_on_what_is_unsolved(tmp_path):
    def easy_or_hard(prompts, completions, **_):
        return [float(prompt == "a" or "abc" in text) for prompt, text in zip(prompts, completions, strict=True)]

    trained(tmp_path, {"model": save_tiny_policy(tmp_path / "base", TOKENIZER)}, credit="siblings").save_model(
        tmp_path / "m"
    )
    searcher = Searcher(tmp_path / "m", reward_funcs=easy_or_hard, max_completion_length=LIMIT, progress_bar=False)
    problems = [{"prompt": "a"}, {"prompt": "b"}]
    searcher.search(problems, 3, output=tmp_path / "run.jsonl")
    results = searcher.search(problems, 8, output=tmp_path / "run.jsonl")
    branches = [sample for sample in results.samples if sample.branch_from]
    assert {sample.problem for sample in branches} == {1} and any(sample.branch_from[1] for sample in branches)
    assert [each.text for each in searcher.search(problems, 8).samples] == [each.text for each in results.samples]
    assert "pass@k" in table(Results.load(tmp_path / "run.jsonl"))
    tree_html(results, tmp_path / "trees.html")
    with pytest.raises(ValueError, match="needs a critic"):
        Searcher(tmp_path / "m", reward_funcs=share_of_a).search(problems, guidance="value")
