import re
import shutil

import numpy as np
import pytest
from filelock import FileLock

from llm_ttpo.generation import TransformersGenerator
from llm_ttpo.search import Results, Searcher
from tests.llm_ttpo.search.boxing import PROBLEMS, save_checkpoint

pytestmark = pytest.mark.slow

SMALL = {"max_completion_length": 8, "gae_lambda": 0.0, "batch_size": 2, "progress_bar": False}


@pytest.fixture(scope="module")
def searcher(checkpoint):
    return Searcher(checkpoint, **SMALL)


@pytest.fixture(scope="module")
def unbroken(searcher, tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "run.jsonl"
    searcher.search(PROBLEMS, 3, output=path)
    return path.read_text()


@pytest.fixture
def batches(monkeypatch):
    """Records the size of each generated batch, and presses Ctrl-C before the one numbered ``interrupt_at``."""
    generate = TransformersGenerator.generate

    class Batches(list):
        interrupt_at = None

    def counted(self, requests):
        if len(seen) == seen.interrupt_at:
            seen.interrupt_at = None
            raise KeyboardInterrupt
        seen.append(len(requests))
        return generate(self, requests)

    seen = Batches()
    monkeypatch.setattr(TransformersGenerator, "generate", counted)
    return seen


@pytest.mark.parametrize("method, interrupt_at", [("reward", 0), ("reward", 4), ("value", 7), ("independent", 3)])
def test_an_interrupted_run_resumes_to_the_same_file_and_repeats_nothing(
    searcher, batches, tmp_path, method, interrupt_at
):
    def run(name):
        if method == "independent":
            return searcher.sample(PROBLEMS, 3, tmp_path / name)
        return searcher.search(PROBLEMS, 3, method, tmp_path / name)

    batches.interrupt_at = interrupt_at
    with pytest.raises(KeyboardInterrupt):
        run("resumed")
    assert len(Results.load(tmp_path / "resumed").samples) == 2 * interrupt_at
    run("resumed")
    run("resumed")
    assert sum(batches) == 18
    run("unbroken")
    assert (tmp_path / "resumed").read_text() == (tmp_path / "unbroken").read_text()


@pytest.mark.parametrize("cut, encoding", [(30, "ascii"), (-1, "ascii"), (0, "utf-16"), (0, "utf-16-be")])
def test_a_torn_or_saved_again_file_is_mended(searcher, unbroken, tmp_path, cut, encoding):
    end = unbroken.index('{"type":"rollout","index":10,') + cut
    (tmp_path / "run").write_bytes(unbroken[:end].encode(encoding))
    searcher.search(PROBLEMS, 3, output=tmp_path / "run")
    assert (tmp_path / "run").read_text() == unbroken


def test_a_larger_budget_extends_the_run_also_from_a_moved_checkpoint(checkpoint, searcher, unbroken, tmp_path):
    searcher.search(PROBLEMS, 2, output=tmp_path / "run")
    Searcher(shutil.copytree(checkpoint, tmp_path / "moved"), **SMALL).search(PROBLEMS, 3, output=tmp_path / "run")
    assert (tmp_path / "run").read_text() == unbroken


def test_corrected_gold_answers_regrade_a_value_guided_run(searcher, batches, tmp_path):
    right = searcher.search(PROBLEMS, 3, "value").grades
    searcher.search([row | {"solution": "9"} for row in PROBLEMS], 3, "value", tmp_path / "run")
    batches.clear()
    searcher.search(PROBLEMS, 3, "value", tmp_path / "run")
    assert batches == [] and any(right.rewards)
    assert Results.load(tmp_path / "run").grades == right


def test_another_run_is_never_mixed_in_or_overwritten(checkpoint, searcher, unbroken, tmp_path):
    path, other = tmp_path / "run", save_checkpoint(tmp_path / "other", seed=5)
    path.write_text(unbroken)
    for run, message in [
        (lambda: searcher.search(PROBLEMS, 4, "value", path), "method was 'reward', now 'value'"),
        (lambda: searcher.search(PROBLEMS[::-1], 4, output=path), "problems was"),
        (lambda: searcher.search([row | {"solution": 9} for row in PROBLEMS], 4, output=path), "reward_columns was"),
        (lambda: Searcher(checkpoint, top_p=0.5, **SMALL).search(PROBLEMS, 4, output=path), "top_p was 0.95, now 0.5"),
        (lambda: Searcher(other, checkpoint, **SMALL).search(PROBLEMS, 4, output=path), "run: policy was"),
        (lambda: Searcher(checkpoint, other, **SMALL).search(PROBLEMS, 4, output=path), "run: critic was"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()
    with FileLock(tmp_path / ".run.lock"), pytest.raises(ValueError, match="Another run is writing"):
        searcher.search(PROBLEMS, 4, output=path)
    assert path.read_text() == unbroken

    path.write_text("problem,answer\n")
    with pytest.raises(ValueError, match="not a result file"):
        searcher.search(PROBLEMS, 4, output=path)
    assert path.read_text() == "problem,answer\n"


def test_a_file_that_the_search_would_not_have_written_is_refused(searcher, unbroken, tmp_path):
    (tmp_path / "run").write_text(re.sub(r'"max_branch_depth":\w+', '"max_branch_depth":0', unbroken))
    with pytest.raises(ValueError, match="can't be resumed"):
        searcher.search(PROBLEMS, 4, output=tmp_path / "run")


def test_a_reward_function_that_changed_under_its_name_is_noticed(checkpoint, tmp_path):
    def run(score, budget):
        def reward(completions, **_):
            return [score(index) for index in range(len(completions))]

        searcher = Searcher(checkpoint, reward_funcs=reward, max_completion_length=4)
        return searcher.sample(PROBLEMS, budget, tmp_path / "run")

    run(lambda index: 0.0, 1)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=r"rollout 2 got 0\.0, and gets 1\.0 now"):
        run(lambda index: float(index == 2), 2)
    assert (tmp_path / "run").read_bytes() == before
    draws = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="rewards are random"):
        assert run(lambda index: draws.random(), 2).budget == 2
