"""The trainer's update against independent ones."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from llm_ttpo.batching import Row, collate
from llm_ttpo.sharing import forbid_sharing
from llm_ttpo.training import dealing
from llm_ttpo.training.models import prepare_policy, token_log_probs
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import MicroBatcher, Sample
from tests.llm_ttpo.tiny import tiny_critic, tiny_policy
from tests.llm_ttpo.training import reference
from tests.llm_ttpo.training.helpers import (
    CHECKPOINTING,
    PLAIN_SGD,
    TOKENIZER,
    OnKnownTrees,
    assert_same_weights,
    config,
    make_trainer,
    named_weights,
    step_logs,
    trained,
    weights_of,
)

TOLERANCE = 2e-5


def fresh_models():
    policy = tiny_policy(TOKENIZER)
    return policy, tiny_critic(policy).model.eval()


def assert_equals_reference(trainer, **options):
    policy, critic = fresh_models()
    before = named_weights(policy, critic)
    reference.update(policy, critic, trainer.trees, trainer.args, **options)
    after = named_weights(policy, critic)
    for model in ("policy", "critic"):
        assert max((after[name] - before[name]).abs().max() for name in after if model in name) > 100 * TOLERANCE
    assert_same_weights(weights_of(trainer), after, TOLERANCE)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backup": "mean", "gamma": 0.9, "temperature": 0.7, "normalize_advantage": False, "entropy_coef": 0.3},
        pytest.param({CHECKPOINTING: True, "max_grad_norm": 0.5}, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_equals_that_of_a_walk_through_the_trees(tmp_path, options):
    trainer = trained(tmp_path, kind=OnKnownTrees, **PLAIN_SGD | options)
    assert_equals_reference(trainer)
    for model in (trainer.model, trainer.critic.model):
        assert model.model.layers[0].gradient_checkpointing == (CHECKPOINTING in options)


@pytest.mark.slow
def test_so_does_that_of_the_trees_that_the_search_finds(tmp_path):
    trainer = trained(tmp_path, **PLAIN_SGD, max_search_fraction=1.0, rollouts_per_round=4)
    assert any(response.start for tree in trainer.trees for response in tree.responses)
    assert_equals_reference(trainer)


@pytest.mark.slow
def test_and_with_a_sigmoid_critic(tmp_path):
    critic = tiny_critic(tiny_policy(TOKENIZER), sigmoid=True)
    assert_equals_reference(trained(tmp_path, {"critic": critic}, OnKnownTrees, **PLAIN_SGD), sigmoid=True)


@pytest.mark.parametrize(("size", "multiple"), [(1, None), (4, 32)])
def test_micro_batches_and_padding_change_nothing(tmp_path, size, multiple):
    whole = trained(tmp_path, kind=OnKnownTrees, **PLAIN_SGD, per_device_train_batch_size=99)
    split = trained(
        tmp_path, None, OnKnownTrees, **PLAIN_SGD, per_device_train_batch_size=size, pad_to_multiple_of=multiple
    )
    assert_same_weights(weights_of(split), weights_of(whole), TOLERANCE)
    assert step_logs(split)[0]["loss"] == pytest.approx(step_logs(whole)[0]["loss"], abs=1e-6)


@pytest.mark.slow
def test_epochs_minibatches_clipping_and_the_kl_penalty_follow_the_reference(tmp_path, monkeypatch):
    dealt, deal = [], dealing.deal_trees

    def spy(trees, *arguments):
        minibatches = deal(trees, *arguments)
        for minibatch in minibatches:
            dealt.append([index for index, tree in enumerate(trees) if any(tree[0] is s for s in minibatch)])
        return minibatches

    monkeypatch.setattr(dealing, "deal_trees", spy)
    rates = {"learning_rate": 0.05, "critic_learning_rate": 0.02, "max_grad_norm": 1.0}
    clips = {"epsilon": 0.05, "epsilon_high": 0.1, "clip_range_vf": 0.01}
    trainer = trained(
        tmp_path, None, OnKnownTrees, optim="sgd", **rates, **clips, beta=0.5, num_iterations=3, num_mini_batches=2
    )
    assert [sorted(dealt[step] + dealt[step + 1]) for step in (0, 2, 4)] == [[0, 1, 2]] * 3
    (log,) = step_logs(trainer)
    assert log["clip_ratio/region_mean"] > 0.1 and log["kl"] > 0
    assert_equals_reference(trainer, minibatches=dealt)


@pytest.mark.slow
def test_the_kl_penalty_pulls_towards_the_initial_policy_in_later_steps(tmp_path):
    trainer = trained(
        tmp_path,
        None,
        OnKnownTrees,
        **PLAIN_SGD | {"learning_rate": 0.1, "critic_learning_rate": 0.01},
        beta=1.0,
        max_steps=2,
    )
    policy, critic = fresh_models()
    initial = copy.deepcopy(policy)
    for _ in range(2):
        reference.update(policy, critic, trainer.trees, trainer.args, initial_policy=initial)
    assert_same_weights(weights_of(trainer), named_weights(policy, critic), TOLERANCE)


def test_without_search_it_is_ppo_with_sb3s_gae(tmp_path):
    from gymnasium.spaces import Discrete
    from stable_baselines3.common.buffers import RolloutBuffer

    trainer = trained(tmp_path, **PLAIN_SGD, max_searches=0, gamma=0.9)
    assert [len(tree.responses) for tree in trainer.trees] == [1] * 18
    policy, critic = fresh_models()
    log_probs, values, rewards, starts = [], [], [], []
    for (response,) in (tree.responses for tree in trainer.trees):
        ids, count = torch.tensor([response.prompt.token_ids + response.token_ids]), len(response.token_ids)
        log_probs.append(policy(ids).logits[0, -count - 1 : -1].log_softmax(-1)[range(count), response.token_ids])
        values.append(critic(ids).logits[0, -count - 1 : -1, 0])
        rewards += [0.0] * (count - 1) + [response.reward]
        starts += [1.0] + [0.0] * (count - 1)
    log_probs, values = torch.cat(log_probs), torch.cat(values)
    buffer = RolloutBuffer(len(rewards), Discrete(1), Discrete(1), "cpu", gae_lambda=0.7, gamma=0.9)
    buffer.rewards[:, 0], buffer.values[:, 0], buffer.episode_starts[:, 0] = rewards, values.tolist(), starts
    buffer.compute_returns_and_advantage(torch.zeros(1), np.ones(1))
    advantages, returns = torch.tensor(buffer.advantages[:, 0]), torch.tensor(buffer.returns[:, 0])
    loss = (
        -(log_probs * (advantages - advantages.mean()) / advantages.std()).mean() + (values - returns).square().mean()
    )
    loss.backward()
    torch.optim.SGD([*policy.parameters(), *critic.parameters()], 1.0).step()
    assert_same_weights(weights_of(trainer), named_weights(policy, critic), TOLERANCE)


@pytest.mark.slow
def test_during_the_warm_up_only_the_critic_moves(tmp_path):
    before = weights_of(make_trainer(tmp_path))
    for steps, expected in ((1, {"critic"}), (2, {"critic", "policy"})):
        after = weights_of(trained(tmp_path, critic_warmup_steps=1, max_steps=steps, weight_decay=0.1))
        assert {name[:6] for name in after if not torch.equal(after[name], before[name])} == expected


def test_rows_are_grouped_by_length():
    samples = [Sample(Row([4] * length, [5]), {}) for length in (2, 90, 3, 80)]
    forbid_sharing(policy := tiny_policy(TOKENIZER))
    batches = MicroBatcher(2, None, torch.device("cpu"), Ranks())(policy, samples)
    assert [tuple(micro.batch.input_ids.shape) for micro in batches] == [(2, 90), (2, 3)]


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        self.size = max(self.size, output.numel() if isinstance(output, torch.Tensor) else 0)
        return output


@pytest.mark.slow
def test_qwen3s_vocabulary_is_never_held_for_all_tokens_at_once(tmp_path):
    vocabulary, tokens = 151_936, 200
    policy = prepare_policy(tiny_policy(TOKENIZER, vocab_size=vocabulary, hidden_size=8), None, config(tmp_path))
    with LargestTensor() as largest:
        log_probs = token_log_probs(policy, collate([Row([4], [151_000] * tokens)], policy.device)).log_probs
        log_probs.sum().backward()
    assert log_probs.mean().item() == pytest.approx(-np.log(vocabulary), abs=1)
    assert tokens < largest.size < tokens * vocabulary / 4
