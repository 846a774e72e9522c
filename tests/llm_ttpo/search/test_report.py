import csv

import pytest

from llm_ttpo.search import plot, score, table
from llm_ttpo.search.records import Grades
from llm_ttpo.search.report import save_scores
from tests.llm_ttpo.search.handmade import add, new_run, roots

BENCHMARKS = ["easy", "easy", "easy", "hard", "hard"]


@pytest.fixture
def baseline():
    rounds = [[1, 2, 1, 3, None], [1, 1, 2, 3, None], [1, "2/2", 2, 3, None], [1, 3, 2, 1, None]]
    return roots("independent", BENCHMARKS, rounds)


@pytest.fixture
def searched():
    run = roots("reward", BENCHMARKS, [[1, 2, 1, 3, None]])
    add(run, 3, r"\boxed{1}", 1, tree=3, branch_from=(0, 1))
    add(run, 1, r"\boxed{5}", 0, tree=1, branch_from=(0, 1))
    for problem in range(3):
        add(run, problem, r"so \boxed{1}", 1)
    return run


def means(rows, method, metric, budget):
    return {row.benchmark: row.mean for row in rows if row[:3] == (method, metric, budget)}


def test_independent_metrics_per_benchmark_and_averaged(baseline):
    rows = score(baseline)
    names = ["easy", "hard", "macro average", "micro average"]
    for metric, k, expected in [
        ("avg", 4, [7 / 12, 1 / 4, 5 / 12, 1 / 2]),
        ("pass", 4, [1, 1, 1, 1]),
        ("pass", 2, [(1 + 5 / 6 + 1 / 2) / 3, 1 / 2, (7 / 9 + 1 / 2) / 2, (7 / 3 + 1 / 2) / 4]),
        ("cons", 4, [2 / 3, 0, 1 / 3, 1 / 2]),  # 1 and 2/2 vote together
    ]:
        assert means(rows, "independent", metric, k) == pytest.approx(dict(zip(names, expected, strict=True)))
    assert {row.benchmark: row.problems for row in rows} == dict(zip(names, [3, 1, 4, 4], strict=True))


def test_a_search_is_compared_with_independent_sampling_at_the_same_budget(baseline, searched):
    rows = score(searched, baseline)
    assert means(rows, "reward-guided", "pass", 1)["micro average"] == 0.5
    assert means(rows, "reward-guided", "pass", 2)["micro average"] == 1
    assert means(rows, "reward-guided gain", "pass", 2)["hard"] == 0.5
    tokens = {row.method: row.tokens for row in rows if row.budget == 2}
    assert tokens == pytest.approx({"reward-guided": 18 / 5, "independent": 4, "reward-guided gain": -2 / 5})
    assert searched.choices()[3] == ("1", r"so \boxed{1} ", 1)


def test_no_gain_is_claimed_over_another_policy(searched):
    other = roots("independent", BENCHMARKS, [[2] * 5] * 2, policy="two")
    assert {row.method for row in score(searched, other)} == {"reward-guided, model-one", "independent, model-two"}


def test_the_value_guided_vote_takes_one_greedy_response_from_each_tree():
    run = new_run("value", ["exam"])
    add(run, 0, r"a b \boxed{2}", values=[0.5, 0.5, 0.3])
    add(run, 0, r"c \boxed{1}", values=[0.5, 0.9], tree=0, branch_from=(0, 1))
    add(run, 0, r"d \boxed{2}", values=[0.5, 0.1], tree=0, branch_from=(0, 1))
    add(run, 0, r"e \boxed{2}")
    add(run, 0, r"f \boxed{2}")
    assert [run.choices(k)[0].answer for k in range(1, 6)] == ["2", "1", "1", "1", "2"]
    assert run.choices(3)[0].response == r"a c \boxed{1} "
    with pytest.raises(ValueError, match="has no rewards"):
        score(run)
    run.add(Grades([0, 1, 0, 0, 0], ["1"]))
    assert [run.scores("cons", k)[0] for k in range(1, 6)] == [0, 1, 1, 1, 0]


def test_rewards_other_than_0_and_1_are_not_called_pass_at_k():
    run = new_run("reward", ["exam"])
    add(run, 0, "a", 2.5)
    assert [(row.metric, row.mean) for row in score(run)] == [("best", 2.5)]


def test_the_table(baseline, searched):
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table(searched, baseline).splitlines()]
    assert lines[0][:4] == ["k = 2", "problems", "reward-guided pass@k", "reward-guided gain pass@k"]
    assert lines[5][:3] == ["micro average", "4", "1.000 [0.454, 1.000]"]
    assert lines[5][3].startswith("+0.292 [-")
    assert "1 problem(s) are left out" in table(baseline)


def test_runs_that_cannot_be_compared_are_refused(baseline, searched):
    with pytest.raises(ValueError, match="different prompts"):
        score(baseline, roots("reward", BENCHMARKS, [[1] * 5], prompt="Other"))
    with pytest.raises(ValueError, match="budget=4 is not in this run"):
        score(searched, budgets=[4])
    with pytest.raises(ValueError, match="not finished its first round"):
        score(new_run("reward", BENCHMARKS))


def test_scores_as_csv(baseline, tmp_path):
    save_scores(score(baseline), tmp_path / "scores.csv")
    with open(tmp_path / "scores.csv", newline="") as file:
        assert [float(row["mean"]) for row in csv.DictReader(file)] == [row.mean for row in score(baseline)]


@pytest.mark.slow
def test_the_plot_draws_the_scores_and_takes_names_as_plain_text(tmp_path):
    name = r"$\frac{$ exam"  # as mathtext this would raise
    runs = [roots(method, [name] * 2, [[1, 2], [1, 1]], policy=method + name) for method in ("reward", "independent")]
    figure = plot(score(*runs), tmp_path / "plot.png")
    by_rollouts, by_tokens = figure.axes
    assert [line.get_xydata().tolist() for line in by_rollouts.lines] == [[[1, 0.5], [2, 1]], [[1, 0.75], [2, 1]]]
    assert by_tokens.lines[0].get_xdata().tolist() == [2, 4]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_names_from_users_files_stay_text(tmp_path):
    run = roots("independent", ["=1+1", "<img src=x>", "[a](b) *c* my_set"], [[1, 1, 1]])
    save_scores(score(run), tmp_path / "scores.csv")
    with open(tmp_path / "scores.csv", newline="") as file:
        assert next(csv.DictReader(file))["benchmark"] == "'=1+1"
    assert "&lt;img src=x&gt;" in table(run) and r"\[a\](b) \*c\* my_set" in table(run)
