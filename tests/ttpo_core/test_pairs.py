"""A sibling's advantage is a baseline: every pair of a small noisy MDP, with every luck that the two can share."""

import itertools

import numpy as np
import pytest
import torch as th

from ttpo_core.pairs import fit_baselines, sibling_baselines

HORIZON = 3
RNG = np.random.default_rng(0)
LOGITS = RNG.normal(size=(HORIZON, 2, 2))  # [time, state, action]
POLICY = np.exp(LOGITS) / np.exp(LOGITS).sum(-1, keepdims=True)
LUCK = np.array([0.3, 0.7])
REWARDS = RNG.normal(size=(2, 2, 1)) + 5 * np.array([1.0, -0.4])  # [state, action, luck]
MOVES = np.array([[[0, 1], [1, 2]], [[1, 0], [2, 1]]])  # [state, action, luck]. State 2 ends the episode.


def true_gradient():
    logits = th.tensor(LOGITS, requires_grad=True)
    values = th.zeros(3, dtype=th.float64)
    for time in reversed(range(HORIZON)):
        worth = (th.tensor(REWARDS) + values[th.tensor(MOVES)]) @ th.tensor(LUCK)
        values = th.cat([(logits[time].softmax(-1) * worth).sum(-1), th.zeros(1)])
    values[0].backward()
    return logits.grad.numpy()


def episodes(luck, time=0, state=0):
    """Every episode under this luck, as (probability, [(time, state, action), ...], rewards)."""
    if time == HORIZON or state == 2:
        yield 1.0, [], []
        return
    for action in range(2):
        for chance, steps, rewards in episodes(luck, time + 1, MOVES[state, action, luck[time]]):
            reward = REWARDS[state, action, luck[time]]
            yield chance * POLICY[time, state, action], [(time, state, action), *steps], [reward, *rewards]


def gradient_of_pairs(coefficient, stop_with_the_first=False):
    """The mean and the variance of the estimate from one pair."""
    chances, estimates = [], []
    for luck in itertools.product(range(2), repeat=HORIZON):
        for first, second in itertools.product(episodes(luck), repeat=2):
            seen = len(first[2]) if stop_with_the_first else HORIZON
            returns = [np.cumsum(rewards[::-1])[::-1] for rewards in (first[2], second[2])]
            baselines = (
                sibling_baselines(returns[0], np.cumsum(second[2][:seen][::-1])[::-1])[0],
                sibling_baselines(*returns)[1],
            )
            estimate = np.zeros_like(LOGITS)
            for steps, own, baseline in zip((first[1], second[1]), returns, baselines, strict=True):
                for (time, state, action), advantage in zip(steps, own - coefficient * baseline, strict=True):
                    estimate[time, state] += advantage * (np.eye(2)[action] - POLICY[time, state]) / 2
            chances.append(LUCK[list(luck)].prod() * first[0] * second[0])
            estimates.append(estimate)
    mean = np.tensordot(chances, estimates, 1)
    return mean, np.tensordot(chances, (estimates - mean) ** 2, 1).sum()


@pytest.mark.parametrize("coefficient", [0.4, 1.0])
def test_pairs_give_the_true_gradient_with_less_variance(coefficient):
    mean, variance = gradient_of_pairs(coefficient)
    np.testing.assert_allclose(mean, true_gradient(), atol=1e-12)
    assert variance < gradient_of_pairs(0.0)[1]


def test_a_sibling_that_stopped_where_the_trunk_did_would_bias_it():
    assert np.abs(gradient_of_pairs(1.0, stop_with_the_first=True)[0] - true_gradient()).max() > 0.01


@pytest.mark.parametrize("slope", [-1, 0.6, 3])
def test_the_fit_is_least_squares_within_0_and_1(slope):
    baselines = RNG.normal(size=200) + 4
    advantages = slope * baselines + RNG.normal(size=200)
    coefficient = np.clip(np.polyfit(baselines, advantages, 1)[0], 0, 1)
    kept = np.var(advantages - coefficient * baselines) / np.var(advantages)
    assert fit_baselines(advantages, baselines) == pytest.approx((coefficient, kept))


def test_constant_advantages_fit_nothing():
    assert fit_baselines(np.ones(4), np.ones(4)) == (0, 1)
