import numpy as np
import pytest
from scipy import stats

from benchmarks import statistics

RNG = np.random.default_rng(1)
TASKS = [RNG.normal(centre, spread, 10) for centre, spread in [(1, 0.1), (5, 2), (20, 1)]]


def test_the_iqm_is_the_mean_of_the_middle_half():
    assert statistics.iqm([np.array([100.0, 1, 2, 3]), np.array([4.0, 5, 6, -100])]) == 3.5


def test_the_mean_has_students_interval():
    expected = stats.ttest_1samp(TASKS[1], 0).confidence_interval()
    assert statistics.mean(TASKS[1]) == pytest.approx((TASKS[1].mean(), *expected))


def test_a_difference_has_welchs_interval():
    expected = stats.ttest_ind(TASKS[1][:4], TASKS[2], equal_var=False).confidence_interval()
    assert statistics.difference([TASKS[1][:4]], [TASKS[2]])[1:] == pytest.approx(expected)
    assert f"{statistics.difference([TASKS[1][:1]], [np.zeros(3)]):.2f}" == f"{TASKS[1][0]:.2f}"


def test_welchs_interval_of_a_mean_gain_holds_the_true_gain_95_times_in_100():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(600):
        ours, baseline = (rng.normal([[centre], [-50]], [[10], [5]], (2, 4)) for centre in (300, 100))
        gain = statistics.difference(list(ours), list(baseline), relative=True)
        hits += gain.low < (2 + 0) / 2 < gain.high
    assert hits / 600 == pytest.approx(0.95, abs=0.02)


def test_the_stratified_bootstrap_agrees_with_scipys():
    expected = stats.bootstrap(TASKS, lambda *tasks, axis: statistics.iqm(tasks), method="percentile", rng=2)
    assert statistics.bootstrap(TASKS, statistics.iqm)[1:] == pytest.approx(expected.confidence_interval, rel=0.01)


def test_the_gain_weights_tasks_equally_and_keeps_its_sign_on_negative_returns():
    gain = statistics.relative_gain([np.full(3, 110.0), np.full(3, -1.0)], [np.full(3, 100.0), np.full(3, -2.0)])
    assert gain == pytest.approx((0.3, 0.3, 0.3))


def test_too_few_runs_give_no_interval():
    assert f"{statistics.bootstrap([np.array([1.0, 2.0])], statistics.iqm):.1f}" == "1.5"
