import csv
import json

import pytest

from llm_ttpo.data import load_problems, prepare
from llm_ttpo.data.loading import problem_text
from llm_ttpo.prompts import PromptEncoder

GOOD = [(f"What is {n} + 1?", str(n + 1)) for n in range(20)]


@pytest.fixture
def files(tmp_path):
    tables = {
        "first": [*GOOD[:12], ("what  is\nTHE leak ?", "1"), ("no answer", ""), ("x" * 400, "1"), ("Odd?", "???")],
        "second": [("WHAT IS 3+1?", "a later duplicate"), *GOOD[12:], ("Cafe\u0301?", "2")],
        "exam": [("What is the leak?", "1"), ("Café?", "")],
    }
    for name, rows in tables.items():
        with open(tmp_path / f"{name}.csv", "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("problem", "answer"), *rows])
    return [tmp_path / "first.csv", tmp_path / "second.csv"], tmp_path / "exam.csv"


def pairs(dataset):
    return [(problem_text(row["prompt"]), row["solution"]) for row in dataset]


def test_each_step_removes_what_it_should_and_says_how_many(files, tokenizer):
    prepared = prepare(*files, tokenizer=tokenizer, max_prompt_length=300)
    assert sorted(pairs(prepared.train)) == sorted(GOOD)
    assert len(prepared.eval) == 2
    assert [line.rsplit(None, 2) for line in prepared.report().splitlines()[1:]] == [
        ["read", "26"],
        ["no problem or no answer", "1", "25"],
        ["matches an evaluation problem", "2", "23"],
        ["duplicate", "1", "22"],
        ["prompt over 300 tokens", "1", "21"],
        ["unreadable answer", "1", "20"],
    ]


def test_the_length_is_that_of_the_prompt_that_the_trainer_builds(files, tokenizer):
    template = {"hint": "think hard"}
    longest = [row for row in load_problems(files[0][0]) if "xxx" in problem_text(row["prompt"])]
    length = len(PromptEncoder(tokenizer, 1, None, template).encode(longest)[0].token_ids)
    for limit, removed in ((length, 0), (length - 1, 1)):
        prepared = prepare(*files, tokenizer=tokenizer, max_prompt_length=limit, chat_template_kwargs=template)
        assert prepared.removed[f"prompt over {limit} tokens"] == removed


def test_n_are_taken_after_a_seeded_shuffle(files):
    everything = pairs(prepare(*files, seed=1).train)
    assert everything != pairs(prepare(*files, seed=2).train)
    for count in (1, 7, 20, 21, 100):
        prepared = prepare(*files, seed=1, num_problems=count)
        assert pairs(prepared.train) == everything[:count]
        assert sum(prepared.removed.values()) + len(prepared.train) == prepared.rows_read


def test_other_rewards_keep_problems_that_the_maths_verifier_cannot_check(files):
    assert {("Odd?", "???"), ("no answer", None)} < set(pairs(prepare(*files, maths_answers=False).train))


def test_saved_files_load_back_unchanged(files, tmp_path):
    prepared = prepare(*files, system_prompt="Mine: π")
    prepared.save(tmp_path / "out")
    assert load_problems(tmp_path / "out/train.jsonl").to_list() == prepared.train.to_list()
    assert load_problems(tmp_path / "out/eval.jsonl", require_answers=False).to_list() == prepared.eval.to_list()
    assert json.loads((tmp_path / "out/report.json").read_text())["removed"] == prepared.removed


def test_bad_requests_are_refused(files, tokenizer):
    with pytest.raises(ValueError, match="No training problem is left"):
        prepare(*files, tokenizer=tokenizer, max_prompt_length=5)
    with pytest.raises(ValueError, match="Pass the policy's tokenizer"):
        prepare(*files, max_prompt_length=5)
    with pytest.raises(ValueError, match="num_problems=0"):
        prepare(*files, num_problems=0)
