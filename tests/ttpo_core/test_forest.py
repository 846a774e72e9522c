import numpy as np
import pytest

from ttpo_core import Forest, Rollout, SearchSettings, Start, effective_sample_size, search, search_metrics


def scoring(score):
    """A rollout of one step whose score is as given."""
    return Rollout([0.0], [score])


def forest_of(scores, **settings):
    forest = Forest(SearchSettings(**settings))
    for index, score in enumerate(scores):
        forest.add(Start(index), scoring(score))
    return forest


@pytest.mark.parametrize(
    ("scores", "baseline", "chosen"),
    [
        ([1, 0, 3, -1, 2], "zero", [2, 4, 0]),
        ([1, 0, 3, -1, 2], 2, [2]),
        ([1, 0, 3, -1, 2], "mean", [2, 4]),
        ([-9, -1, 0, 0.5], "mean", [3]),
        ([0.7] * 7, "mean", []),  # their mean rounds to just below 0.7
        ([0.3, 0.1 + 0.2], "zero", [0, 1]),
    ],
)
def test_trees_strictly_above_the_baseline_are_chosen_best_first(scores, baseline, chosen):
    assert [start.tree for start in forest_of(scores, baseline=baseline).choose(9)] == chosen


def test_the_mean_baseline_uses_first_scores_only():
    forest = forest_of([1, 3], baseline="mean")
    forest.add(forest.choose(1)[0], Rollout([2.5], [3.0]))
    assert forest.baseline == 2
    assert forest.offers[1].score == 0.5


def test_groups_share_the_baseline_but_not_their_trees():
    forest = Forest(SearchSettings(baseline="mean"))
    for index, (score, group) in enumerate([(1, "a"), (2, "a"), (9, "b")]):
        forest.add(Start(index), scoring(score), group)
    assert forest.choose(5, "a") == []
    assert forest.choose(5, "b") == [Start(2, (0, 0))]


def test_a_branch_added_by_hand_replaces_the_trees_offer():
    forest = forest_of([1, 2])
    forest.add(Start(1, (0, 0)), Rollout([2.0], [2.0]))
    assert forest.choose(5) == [Start(0, (0, 0))]


def test_the_limit_of_the_greedy_leaf_applies():
    forest = Forest(SearchSettings(gae_lambda=0))
    forest.add(Start(0), Rollout([0, 0, 0], [0.1, 0.2, 0.9], max_branch_depth=1))
    assert forest.choose(1) == [Start(0, (0, 1))]


@pytest.mark.parametrize("fraction", [0, 0.3, 1])
@pytest.mark.parametrize("max_searches", [0, 1, 3])
def test_rounds_spend_the_budget_exactly_and_respect_both_caps(fraction, max_searches):
    rng, rounds, searched, planted = np.random.default_rng(0), [], set(), []

    def roll_out(starts):
        rounds.append(starts)
        searched.update(start.tree for start in starts if start.branch_from is not None)
        assert len(searched) <= int(fraction * len(planted) + 1e-9)
        planted.extend(start.tree for start in starts if start.branch_from is None)
        return [Rollout([0, 0, rng.random() < 0.3], [0.5] * 3) for _ in starts]

    trees = search(roll_out, SearchSettings(max_searches=max_searches, max_search_fraction=fraction), 10, 8)
    assert [len(starts) for starts in rounds] == [10] * 8
    assert planted == list(range(len(trees)))
    assert sum(map(len, trees)) == 80
    assert max(map(len, trees)) == (1 + max_searches if fraction else 1)


def test_a_wrong_number_of_rollouts_is_named():
    with pytest.raises(ValueError, match="1 rollouts for 2 starts"):
        search(lambda starts: [scoring(1)], SearchSettings(), 2, 1)


@pytest.mark.parametrize(
    "arguments", [{"baseline": -1}, {"baseline": "median"}, {"max_searches": 1.5}, {"selection": "best"}]
)
def test_a_bad_setting_is_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        SearchSettings(**arguments)


def test_metrics_of_a_known_forest():
    forest = Forest(SearchSettings())
    forest.add(Start(0), Rollout([0] * 4, [0] * 4))
    forest.add(Start(0, (0, 3)), Rollout([0, 1], [0, 0]))
    forest.add(Start(1), Rollout([0] * 2, [0] * 2))
    assert search_metrics(forest.trees) == pytest.approx(
        {
            "search/trees": 2,
            "search/trees_searched": 1,
            "search/branches": 1,
            "search/branch_share": 2 / 8,
            "search/branch_win_rate": 1,
            "search/branch_position": 3 / 4,
            "search/ess_fraction": effective_sample_size([1] * 5 + [0.5] * 3) / 8,
        }
    )
    assert effective_sample_size([1, 1, 0.5, 0.5]) == pytest.approx(3.6)
