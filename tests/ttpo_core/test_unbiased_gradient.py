"""The Branch Aggregation Lemma, by enumerating every tree of a small stochastic MDP."""

import itertools

import numpy as np
import pytest
import torch as th

from ttpo_core import Tree

HORIZON, GAMMA = 3, 0.9
RNG = np.random.default_rng(0)
LOGITS = RNG.normal(size=(HORIZON, 2, 2))  # [time, state, action]
POLICY = np.exp(LOGITS) / np.exp(LOGITS).sum(-1, keepdims=True)
REWARDS = RNG.normal(size=(HORIZON, 2, 2))
MOVES = RNG.dirichlet([1, 1], size=(2, 2))  # [state, action, next state]
WRONG_VALUES = RNG.normal(size=(HORIZON, 2))  # with lambda = 1, any critic is only a baseline


def true_gradient():
    logits = th.tensor(LOGITS, requires_grad=True)
    values = th.zeros(2, dtype=th.float64)
    for time in reversed(range(HORIZON)):
        values = (logits[time].softmax(-1) * (th.tensor(REWARDS[time]) + GAMMA * th.tensor(MOVES) @ values)).sum(-1)
    values[0].backward()
    return logits.grad.numpy()


def suffixes(time, state):
    """Every way to go on, as (probability, [(time, state, action), ...])."""
    for action in range(2):
        chance, step = POLICY[time, state, action], (time, state, action)
        if time == HORIZON - 1:
            yield chance, [step]
            continue
        for following in range(2):
            for rest_chance, rest in suffixes(time + 1, following):
                yield chance * MOVES[state, action, following] * rest_chance, [step, *rest]


def trees(sites, chance=1.0, rollouts=()):
    if len(rollouts) == len(sites):
        yield chance, rollouts
        return
    site = sites[len(rollouts)]
    time, state = (0, 0) if site is None else rollouts[site[0]][site[1]][:2]
    for suffix_chance, suffix in suffixes(time, state):
        yield from trees(sites, chance * suffix_chance, (*rollouts, suffix))


def expected_gradient(sites, weighted):
    gradient = np.zeros_like(LOGITS)
    for chance, rollouts in trees(sites):
        tree = Tree(GAMMA, gae_lambda=1, backup="mean")
        for site, steps in zip(sites, rollouts, strict=True):
            tree.add([REWARDS[step] for step in steps], [WRONG_VALUES[step[:2]] for step in steps], branch_from=site)
        for index, steps in enumerate(rollouts):
            weights = tree.weights(index) if weighted else itertools.repeat(1)
            for (time, state, action), advantage, weight in zip(steps, tree.advantages(index), weights, strict=False):
                score = np.eye(2)[action] - POLICY[time, state]
                gradient[time, state] += chance * weight * GAMMA**time * advantage * score
    return gradient


@pytest.mark.parametrize("sites", [[(0, 0)], [(0, 1), (1, 0)], [(0, 1), (1, 1)], [(0, 2), (0, 1)]])
def test_only_the_weighted_tree_gradient_is_the_chain_gradient(sites):
    np.testing.assert_allclose(expected_gradient([None, *sites], weighted=True), true_gradient(), atol=1e-12)
    assert np.abs(expected_gradient([None, *sites], weighted=False) - true_gradient()).max() > 0.05
