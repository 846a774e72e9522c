"""The layouts of public data sets, with values of our own; and files past the limits."""

import gzip
import json

import pandas
import pytest

from llm_ttpo.cli.config_files import parse_yaml
from llm_ttpo.data import limits, load_problems, prepare
from llm_ttpo.data.loading import problem_text
from llm_ttpo.rewards import math_reward

SUFFIXES = pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])


def saved(folder, rows, suffix=".jsonl", name="rows"):
    frame, path = pandas.DataFrame(rows), folder / (name + suffix)
    {".csv": frame.to_csv, ".parquet": frame.to_parquet}.get(
        suffix, lambda to: frame.to_json(to, orient="records", lines=True)
    )(path)
    return path


def user(text):
    return [{"role": "user", "content": text}]


SHOWN = "Which is even?\nA. 5\nB. 8\nC. 9"


@SUFFIXES
@pytest.mark.parametrize(
    ("row", "problem", "solution"),
    [
        ({"Body": "Ann has 2 hats.", "Question": "How many?", "Answer": "2"}, "Ann has 2 hats.\nHow many?", "2"),
        ({"body": "Two hats.", "question": "Two hats. How many?", "answer": "2"}, "Two hats. How many?", "2"),
        ({"question": "Which is even?", "choices": ["5", "8", "9"], "answer": 0}, SHOWN, "A. 5"),
        ({"question": "Which is even?", "choices": ["5", "8", "9"], "answer": 8}, SHOWN, "B. 8"),
        ({"question": "Which is even?", "options": ["A)5", "B)8", "C)9"], "answer": "B"}, SHOWN, "B. 8"),
        ({"question": "Which is even?", "A": "5", "B": "8", "C": "9", "answer": "B"}, SHOWN, "B. 8"),
        ({"question": "Which is even?", "Option A": 5, "Option B": 8, "Option C": 9, "answer": "(b)"}, SHOWN, "B. 8"),
        ({"question": "Which is even?", "choice1": 5, "choice2": 8, "choice3": 9, "answer": 3.0}, SHOWN, "C. 9"),
        ({"question": "Which is even?", "choices": ["5", "8", "9"], "answer": "A, C"}, SHOWN, "A, C"),
        (
            {"question": "Which is even?", "choices": {"label": [*"ABC"], "text": [*"589"]}, "answer": "B"},
            SHOWN,
            "B. 8",
        ),
        (
            {"question": "A pet?", "choices": ["an oak", "a cat"], "answer": 2},
            "A pet?\nA. an oak\nB. a cat",
            "B",
        ),
        (
            {"prompt": user("It's 1+1?"), "reward_model": {"ground_truth": '["\\\\frac{4}{2}"]'}},
            "It's 1+1?",
            r"\frac{4}{2}",
        ),
        ({"messages": [*user("1+1?"), {"role": "assistant", "content": "2"}], "answer": "[1, 2]"}, "1+1?", "[1, 2]"),
    ],
)
def test_the_whole_problem_and_nothing_else_is_read(tmp_path, suffix, row, problem, solution):
    (loaded,) = load_problems(saved(tmp_path, [row], suffix))
    assert (loaded["prompt"][1:], loaded["solution"]) == (user(problem), solution)


def test_a_choice_is_right_by_its_letter_or_its_value():
    assert math_reward([r"\boxed{B}", r"\boxed{8}", r"\boxed{1}", r"\boxed{C}"], ["B. 8"] * 4) == [1, 1, 0, 0]
    answers = [r"\boxed{B}", r"\boxed{\text{A cat}}", r"\boxed{an oak}"]
    assert math_reward(answers, ["B"] * 3, prompts=[user("Pet?\nA. an oak\nB. a cat")] * 3) == [1, 1, 0]


@pytest.mark.parametrize(("reading", "golds"), [("from_0", "BC"), ("from_1", "AB"), ("text", "DA")])
def test_numbers_that_fit_several_ways_are_read_as_the_user_says(tmp_path, reading, golds):
    path = saved(tmp_path, [{"question": "Pick.", "choices": [*"2341"], "answer": each} for each in (1.0, 2, "n/a")])
    with pytest.raises(ValueError, match="Set `choice_answers`"):
        load_problems(path)
    assert list(load_problems(path, choice_answers=reading, as_is=True)["solution"]) == list(golds)


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "Sum", "Total (2 problems)"])
def test_a_closing_row_is_left_out_and_counted(tmp_path, caplog, label):
    rows = [{"problem": text, "answer": 7} for text in ("Total of 3 and 4", "Sum 2 and 5.", label)]
    assert len(load_problems(saved(tmp_path, rows, ".csv"))) == 2
    assert "Left out 1 row" in caplog.text and "line 4" in caplog.text


def test_chats_that_came_to_a_csv_by_way_of_parquet(tmp_path):
    chat = [{"role": "system", "content": "Be brief."}, *user("1+1?")]
    pandas.read_parquet(saved(tmp_path, [{"prompt": chat, "answer": 2}], ".parquet")).to_csv(tmp_path / "again.csv")
    assert load_problems(tmp_path / "again.csv")[0]["prompt"] == chat


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"question": "Least?", "choices": ["1", "2", "3"], "answer": 1}, "Set `choice_answers`"),
        ({"question": "Last?", "choices": ["x", "y", "z"], "answer": 4}, "no one way to name a choice"),
        ({"question": "Blood?", "choices": ["O", "A", "B"], "answer": "A"}, "as letter than as text"),
        ({"prompt": "[{'role': 'user', 'content': 'cut ...", "answer": 1}, "cut off or damaged"),
    ],
)
def test_what_can_be_read_in_two_ways_is_named(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        load_problems(saved(tmp_path, [row]))


def test_columns_are_joined_as_asked_and_patterns_take_every_file(tmp_path):
    for number in (2, 1):
        saved(
            tmp_path,
            [{"story": f"{number} hats.", "ask": "Count.", "body": "no", "answer": number}],
            name=f"part{number}",
        )
    problems = load_problems(tmp_path / "part*.jsonl", problem_column=["story", "ask"], as_is=True)
    assert list(problems["prompt"]) == ["1 hats.\nCount.", "2 hats.\nCount."]
    with pytest.raises(FileNotFoundError, match="No file matches"):
        load_problems(tmp_path / "other*.csv")


@pytest.mark.parametrize("instruction", ["", "\nBox the result."])
def test_overlap_is_found_under_instructions_on_either_side(tmp_path, instruction):
    exam = saved(
        tmp_path, [{"problem": each + instruction} for each in ("What is 3+4?", "Solve x+1=2", "Name 5.")], name="exam"
    )
    leaks = ["What is 3+4? Think first. Then answer.", "Do this: Solve x+1=2 Let's think.", "Be exact.\n\nname 5."]
    others = ["What is 3+4+5?", "What is 13+4?", "Solve x+1=2 + y", "Box the result."]
    train = saved(tmp_path, [{"problem": each, "answer": 1} for each in leaks + others])
    assert sorted(map(problem_text, prepare(train, exam).train["prompt"])) == sorted(others)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("deep.json", b"[" * 50_000 + b"]" * 50_000, "levels deep"),
        ("deepish.json", b'{"problem": "p", "answer": ' + b"[" * 200 + b"1" + b"]" * 200 + b"}", "levels deep"),
        ("wide.csv", ("problem,answer," + ",".join(map("c{}".format, range(20_000)))).encode(), "10,000 columns"),
        ("wide.json", json.dumps({"problem": "p"} | dict.fromkeys(range(20_000), 1)).encode(), "10,000 columns"),
        ("bomb.csv.gz", gzip.compress(b"p,1\n" * 2**20) * 20, "100 times its size"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_file_past_a_limit_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load_problems(tmp_path / name)


def test_a_file_just_within_them_is_read(tmp_path):
    extra = ",".join(map("c{}".format, range(limits.MAX_COLUMNS - 2)))
    (tmp_path / "wide.csv.gz").write_bytes(gzip.compress((f"problem,answer,{extra}\n" + "p,1\n" * 20_000).encode()))
    assert len(load_problems(tmp_path / "wide.csv.gz")) == 20_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 500 + "]" * 500, "levels deep"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 40)),
            "counting aliases",
        ),
        ("a: &a [*a]", "levels deep"),
    ],
    ids=["deep", "doubling", "endless"],
)
def test_a_config_past_a_limit_is_refused_and_usual_aliases_work(text, message):
    with pytest.raises(ValueError, match=message):
        parse_yaml(text, "run.yaml")
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}", "run.yaml")["b"] == {"x": 1, "y": 2}
