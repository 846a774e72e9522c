"""Branches that stop at a horizon: their weights by enumerating every tree of a small MDP, and their scores."""

import math
import random
from collections import Counter

import numpy as np
import pytest
import torch as th

from tests.ttpo_core.reference import ReferenceTree
from ttpo_core import Forest, Rollout, SearchSettings, Start, Tree, select_branch

LENGTH, GAMMA = 4, 0.9
RNG = np.random.default_rng(0)
LOGITS = th.tensor(RNG.normal(size=(LENGTH, 2, 2)), requires_grad=True)  # [time, state, action]
POLICY = LOGITS.softmax(-1).detach().numpy()
REWARDS = RNG.normal(size=(LENGTH, 2, 2))
FALLS = np.array([[0.0, 0.4], [0.3, 0.0]])  # the chance that an action ends the episode; else it is the next state


def exact_values():
    values = [th.zeros(2, dtype=th.float64)]
    for time in reversed(range(LENGTH)):
        returns = th.tensor(REWARDS[time]) + GAMMA * th.tensor(1 - FALLS) * values[0]
        values.insert(0, (LOGITS[time].softmax(-1) * returns).sum(-1))
    return th.stack(values)


VALUES = exact_values().detach().numpy()


def runs(time, state, steps_left):
    """Every way to go on, as (chance, [(time, state, action), ...], the value after them)."""
    if time == LENGTH or steps_left == 0:
        yield 1.0, [], VALUES[time, state]
        return
    for action in range(2):
        chance, fall, step = POLICY[time, state, action], FALLS[state, action], (time, state, action)
        if fall:
            yield chance * fall, [step], 0.0
        for rest_chance, rest, last_value in runs(time + 1, action, steps_left - 1):
            yield chance * (1 - fall) * rest_chance, [step, *rest], last_value


def build(rollouts, gae_lambda):
    tree = Tree(GAMMA, gae_lambda, "mean")
    for steps, last_value, site, horizon in filter(None, rollouts):
        tree.add([REWARDS[step] for step in steps], [VALUES[step[:2]] for step in steps], last_value, site, horizon)
    return tree


def trees(plan, chance=1.0, rollouts=()):
    """A plan is (rollout, step, horizon) for each branch. One whose state was never reached is left out."""
    if len(rollouts) > len(plan):
        yield chance, rollouts
        return
    time, state, site, horizon, allowed = 0, 0, None, None, math.inf
    if rollouts:
        parent, step, horizon = plan[len(rollouts) - 1]
        if rollouts[parent] is None or step >= len(rollouts[parent][0]):
            yield from trees(plan, chance, (*rollouts, None))
            return
        (time, state, _), site = rollouts[parent][0][step], (sum(map(bool, rollouts[:parent])), step)
        allowed = build(rollouts, 1).steps_allowed(site, horizon)
    for run_chance, steps, last_value in runs(time, state, allowed):
        yield from trees(plan, chance * run_chance, (*rollouts, (steps, last_value, site, horizon)))


def expectations(plan, weights_of, gae_lambda=0.7):
    """The expected weight on each (time, state, action), and the expected gradient."""
    visits, gradient = np.zeros_like(POLICY), np.zeros_like(POLICY)
    for chance, rollouts in trees(plan):
        rollouts = list(filter(None, rollouts))
        tree = build(rollouts, gae_lambda)
        for index, (steps, *_) in enumerate(rollouts):
            for step, advantage, weight in zip(steps, tree.advantages(index), weights_of(rollouts, index), strict=True):
                time, state, action = step
                visits[step] += chance * weight
                gradient[time, state] += (
                    chance * weight * GAMMA**time * advantage * (np.eye(2)[action] - POLICY[step[:2]])
                )
    return visits, gradient


def our_weights(rollouts, index):
    return build(rollouts, 1).weights(index)


def chain_visits():
    visits = np.zeros_like(POLICY)
    for chance, steps, _ in runs(0, 0, math.inf):
        visits[tuple(zip(*steps, strict=True))] += chance
    return visits


@pytest.mark.parametrize(
    "plan",
    [
        [(0, 0, 2)],
        [(0, 1, 1), (0, 1, 2)],  # siblings with different horizons
        [(0, 0, 2), (0, 1, 2)],  # overlapping
        [(0, 0, 1), (0, 2, 1)],  # apart
        [(0, 1, 2), (1, 1, 2)],  # a branch of a branch, which its parent's horizon cuts short
        [(0, 2, None), (0, 1, 2)],
    ],
    ids=str,
)
def test_the_weighted_tree_has_the_chains_visits_and_the_true_gradient(plan):
    visits, gradient = expectations(plan, our_weights)
    np.testing.assert_allclose(visits, chain_visits(), atol=1e-12)
    np.testing.assert_allclose(gradient, th.autograd.grad(exact_values()[0, 0], LOGITS)[0], atol=1e-12)


def never_restored(rollouts, index):
    return build([(*rollout[:3], None) for rollout in rollouts], 1).weights(index)


def restored_where_the_branch_ended(rollouts, index):
    return build([(*rollout[:3], rollout[3] and len(rollout[0])) for rollout in rollouts], 1).weights(index)


@pytest.mark.parametrize("rule", [never_restored, restored_where_the_branch_ended])
def test_the_two_obvious_rules_are_biased(rule):
    assert np.abs(expectations([(0, 0, 2)], rule)[0] - chain_visits()).max() > 0.005


@pytest.mark.parametrize("backup", ["max", "mean", "none"])
def test_a_long_trunk_with_many_short_branches(backup):
    """Against the recursive reference, and against weights that are counted depth by depth."""
    rng, tree, reference = random.Random(0), Tree(0.9, 0.8, backup), ReferenceTree(0.9, 0.8, backup)
    lengths = []
    for _ in range(60):
        parent = rng.choice([0, rng.randrange(len(lengths))]) if lengths else None
        site, horizon = ((parent, rng.randrange(lengths[parent])), rng.randint(1, 5)) if lengths else (None, None)
        lengths.append(int(tree.steps_allowed(site, horizon)) if site else 40)
        rollout = [[rng.gauss(0, 1) for _ in range(lengths[-1])] for _ in range(2)]
        tree.add(*rollout, 0.5, site, horizon)
        reference.add(*rollout, 0.5, site)

    def reaches(edge, steps):
        return steps == 0 or any(reaches(child, steps - 1) for child in edge.target.children)

    def share_out(node, steps, weight):
        children = [edge for edge in node.children if reaches(edge, steps)]
        for edge in children:
            if steps:
                share_out(edge.target, steps - 1, weight / len(children))
            else:
                expected[edge.key] += weight / len(children)

    expected = Counter()
    for depth in range(40):
        share_out(reference.root, depth, 1.0)
    for index, edges in enumerate(reference.rollouts):
        np.testing.assert_allclose(tree.advantages(index), list(map(reference.advantage, edges)), atol=1e-12)
    for index, edges in enumerate(reference.rollouts):
        within = [step for step in range(len(edges)) if tree.depth(index, step) < 36]  # the trunk's end is no horizon
        np.testing.assert_allclose(tree.weights(index)[within], [expected[edges[step].key] for step in within])


def test_a_score_counts_only_the_steps_that_a_branch_would_replace():
    tree = Tree(0.5, 0.0)
    tree.add([-1, -1, -1, 0, -1.75, 0], [0] * 6)
    assert select_branch(tree) == (0, 0, pytest.approx(1.75 + 1.75 / 16))
    assert select_branch(tree, horizon=2) == (0, 4, pytest.approx(1.75))
    assert select_branch(tree, length_penalty=1, max_depth=3, horizon=2) == (0, 0, pytest.approx(0.75))


def test_a_branch_wins_against_the_same_steps_of_its_parent():
    tree = Tree(1.0, 1.0)
    tree.add([0, 1, 1, 100], [0, 0, 0, 5])
    tree.add([1, 1], [0, 0], last_value=6, branch_from=(0, 1), horizon=2)
    tree.add([1, 1], [0, 0], last_value=4, branch_from=(0, 1), horizon=2)
    assert (tree.branch_won, tree.branch_position) == ([True, False], [0.25, 0.25])


def test_a_branch_beyond_its_horizon_is_refused():
    forest = Forest(SearchSettings(horizon=3))
    forest.add(Start(0), Rollout([0] * 9, [0] * 9))
    forest.add(Start(0, (0, 2)), Rollout([0] * 3, [0] * 3))
    assert [forest.steps_allowed(start) for start in (Start(1), Start(0, (1, 0)), Start(0, (1, 2)))] == [math.inf, 3, 1]
    with pytest.raises(ValueError, match=r"Got 2 steps, but the horizon allows 1 from \(1, 2\)"):
        forest.add(Start(0, (1, 2)), Rollout([0] * 2, [0] * 2))
    with pytest.raises(ValueError, match="horizon=0"):
        SearchSettings(horizon=0)
