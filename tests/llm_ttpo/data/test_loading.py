import csv
import gzip
import io
import json
import logging
import re

import datasets
import pyarrow
import pyarrow.parquet
import pytest

from llm_ttpo.data import SYSTEM_PROMPT, Source, load_problems
from llm_ttpo.data.loading import problem_text
from llm_ttpo.rewards import math_reward

PAIRS = [
    ("Half of one?", "1/2"),
    ("Bond's number, with zeros?", "007"),
    ('Which real x has "x² = -1"?', "None"),
    ("Café bill; in €,\nwith tax?", "1,250"),
    ("Price?", "1.50"),
    ("Applicable?", "NA"),
    ("A power of ten?", "1e3"),
]
RECORDS = [{"problem": problem, "answer": answer} for problem, answer in PAIRS]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def table(header=("problem", "answer"), rows=PAIRS, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows([header, *rows])
    return text.getvalue()


def parquet(records, schema=None):
    sink = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records, schema), sink)
    return sink.getvalue()


def pairs(dataset):
    return [(problem_text(row["prompt"]), row["solution"]) for row in dataset]


@pytest.fixture
def load(tmp_path):
    def write_and_load(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problems(tmp_path / name, **options)

    return write_and_load


FILES = {
    "clean.csv": table(),
    "bom.csv": table().encode("utf-8-sig"),
    "utf16.csv": table().encode("utf-16"),
    "utf16-unmarked.csv": table().encode("utf-16-le"),
    "utf16-big-endian.csv": table().encode("utf-16-be"),
    "utf32.csv": table().encode("utf-32"),
    "windows.csv": table().replace("\n", "\r\n"),
    "old-mac.csv": table().replace("\n", "\r"),
    "semicolons.csv": table(delimiter=";"),
    "excel-hint.csv": "sep=;\n" + table(delimiter=";"),
    "excel-unicode.txt": table(delimiter="\t").encode("utf-16"),
    "quoted.csv": table(quoting=csv.QUOTE_ALL),
    "title.csv": "Problem\nExam of 2024,\n\n" + table(),
    "empty-rows.csv": table(rows=[(), *PAIRS[:3], ("", ""), (" ",), *PAIRS[3:], ()]),
    "empty-columns.csv": table(("", "problem", "answer", ""), [(1, *pair, "") for pair in PAIRS]),
    "letter-case.csv": table((" QUESTION", "Final Answer ")),
    "both-columns.csv": table(("Prompt", "solution", "answer"), [(p, "long working", a) for p, a in PAIRS]),
    "joined.csv": table(rows=PAIRS[:2]).encode("utf-8-sig") + table(rows=PAIRS[2:]).encode("utf-8-sig"),
    "clean.jsonl": LINES,
    "utf16.jsonl": LINES.encode("utf-16"),
    "empty-rows.jsonl": "\n" + LINES.replace("}\n", "}\r\n\r\n") + "{}\n",
    "numbers.jsonl": LINES.replace('"1.50"', "1.50").replace('"1e3"', "1e3"),
    "lines.json": LINES,
    "packed.jsonl.gz": gzip.compress(LINES.encode()),
    "list.json": json.dumps(RECORDS, indent=2).encode("utf-8-sig"),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}),
    "by-id.json": json.dumps(dict(enumerate(RECORDS))),
    "columns.json": json.dumps({"problem": [p for p, _ in PAIRS], "answer": [a for _, a in PAIRS]}),
    "pandas.json": json.dumps({key: dict(enumerate(r[key] for r in RECORDS)) for key in ("problem", "answer")}),
    "clean.parquet": parquet(RECORDS),
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_of_a_file_gives_the_same_problems_as_typed(load, name):
    assert pairs(load(name, FILES[name])) == PAIRS


def test_a_legacy_code_page_is_named_not_guessed(load):
    with pytest.raises(ValueError, match=r"old\.csv, line 4: byte 0xb2 .*legacy code page.*`encoding`"):
        load("old.csv", table().encode("cp1252"))
    assert pairs(load("old.csv", table().encode("cp1252"), encoding="cp1252")) == PAIRS


@pytest.mark.parametrize(
    "name, content, options, message",
    [
        ("a.csv", "", {}, "holds no problems"),
        ("a.csv", "problem,answer\n", {}, "holds no problems"),
        ("a.csv", "task,result\n1+1,2\n", {}, "no column named problem or question or prompt"),
        ("a.csv", "problem,result\n1+1,2\n", {}, "it has ['problem', 'result']. Set `answer_column`"),
        ("a.csv", "problem,answer\n1+1,\n", {}, "no row has both"),
        ("a.csv", "problem,answer\nok,1\nbig,1,250\n", {}, "line 3: 3 cells, but the header has 2"),
        ("a.csv", 'problem,answer\n"open,1\nnext,2\n', {}, "line 2: a quotation mark is unclosed"),
        ("a.csv", "problem,Answer,answer\nq,1,2\n", {}, "'answer' appears twice"),
        ("a.csv", "problem,answer\nHalf?,02-Jan\n", {}, "a spreadsheet turned into a date"),
        ("a.csv", "problem;answer\nq;3,5\n", {}, "Set `decimal_comma`"),
        ("a.csv", "problem,answer\nq,1\n", {"encoding": "ansi-ish"}, "encoding='ansi-ish' is unknown"),
        ("a.csv", "problem,answer\nq,1\n", {"where": {"answer": 2}}, "no row has answer in ['2']; it has ['1']"),
        ("a.csv", table(), {"split": "train"}, "no split named 'train'"),
        ("a.jsonl", LINES, {"split": "train"}, "no split named 'train'"),
        ("a.parquet", parquet(RECORDS), {"split": "train"}, "no split named 'train'"),
        ("a.xlsx", b"PK\x03\x04...", {}, "Save it as 'CSV UTF-8'"),
        ("a.parquet", parquet(RECORDS)[:-20], {}, "damaged Parquet"),
        ("a.gz", gzip.compress(LINES.encode())[:-20], {}, "damaged gzip"),
        ("a.jsonl", LINES + '{"problem": "cut', {}, "line 8: not valid JSON"),
        ("a.jsonl", r'{"problem": "q", "answer": "\sqrt{2}"}', {}, "Double each backslash"),
        ("a.json", '["q", "r"]', {}, "item 1: got 'q'"),
        ("a.json", '{"problem": "q", "answer": {"value": 1}}', {}, "Set `answer_column` to 'answer.FIELD'"),
        ("a.json", json.dumps({"train": RECORDS, "test": RECORDS}), {}, "has the splits ['train', 'test']"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_a_bad_file_gives_a_message_that_names_the_cause(load, name, content, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(name, content, **options)


@pytest.mark.parametrize("path", ["missing.csv", "nowhere/missing.jsonl", "missing", "a/b/c"])
def test_a_mistyped_path_is_not_looked_up_on_the_hub(path, monkeypatch):
    monkeypatch.delattr(datasets, "load_dataset_builder")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        load_problems(path)


def test_a_split_of_a_json_file(load):
    assert pairs(load("a.json", json.dumps({"train": RECORDS[:2], "test": RECORDS[2:]}), split="test")) == PAIRS[2:]


def test_decimal_commas_are_read_as_told(load):
    content = "problem;answer\nq;3,5\nr;1.250,75\n"
    assert load("a.csv", content, decimal_comma=True)["solution"] == ["3.5", "1250.75"]
    assert load("a.csv", content, decimal_comma=False)["solution"] == ["3,5", "1.250,75"]


def test_a_lost_backslash_never_becomes_a_wrong_gold_answer(load):
    dataset = load("a.jsonl", r'{"problem": "q", "answer": "\frac{1}{2}"}')
    assert math_reward([r"\boxed{1/2}"], dataset["solution"]) == [None]


def test_typed_columns_become_the_text_that_people_see(load):
    schema = pyarrow.schema({"problem": pyarrow.string(), "answer": pyarrow.float32()})
    assert load("a.parquet", parquet([{"problem": "q", "answer": 0.1}], schema))["solution"] == ["0.1"]
    lines = [{"problem": "q", "answer": answer} for answer in (0, 10**30, False, ["5"], [1, 2])]
    assert load("a.json", json.dumps(lines))["solution"] == ["0", str(10**30), "False", "5", "(1, 2)"]


def test_columns_can_be_chosen_filtered_and_kept(load):
    rows = [{"Task": f"q{n}", "gold": {"value": n}, "Level": n, "from": kind} for n, kind in enumerate("abA")]
    options = {"problem_column": "task", "answer_column": "gold.value", "where": {"from": "a"}}
    dataset = load("exam.json", json.dumps(rows), keep_columns=["level"], **options)
    assert pairs(dataset) == [("q0", "0"), ("q2", "2")]
    assert dataset["level"] == [0, 2]
    assert dataset["benchmark"] == ["exam", "exam"]


def test_incomplete_rows_are_left_out_with_a_warning(load, caplog):
    content = "problem,answer\nq,1\nr,\n,3\n"
    with caplog.at_level(logging.WARNING):
        assert pairs(load("a.csv", content)) == [("q", "1")]
    assert re.search(r"Left out 2 row.*a\.csv, line 3", caplog.text)
    assert pairs(load("a.csv", content, require_answers=False)) == [("q", "1"), ("r", None)]


def test_a_long_cell_is_read(load):
    assert pairs(load("a.csv", table(rows=[("x" * 200_000, "1")]))) == [("x" * 200_000, "1")]


def test_the_system_prompt_can_be_replaced_or_dropped(load):
    user = {"role": "user", "content": "q"}
    own = {"role": "system", "content": "the file's own"}
    chat = parquet([{"prompt": [own, user], "reward_model": {"ground_truth": "1"}}])
    assert load("a.csv", "problem,answer\nq,1")[0]["prompt"] == [{"role": "system", "content": SYSTEM_PROMPT}, user]
    assert r"\boxed{}" in SYSTEM_PROMPT
    assert load("a.parquet", chat)[0] == {"prompt": [own, user], "solution": "1", "benchmark": "a"}
    assert load("a.parquet", chat, system_prompt="mine")[0]["prompt"] == [{"role": "system", "content": "mine"}, user]
    assert load("a.parquet", chat, system_prompt="")[0]["prompt"] == [user]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_folder_laid_out_like_a_hub_data_set(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    (folder := tmp_path / "exam").mkdir()
    for split, part in (("train", slice(1, 3)), ("test", slice(3, None))):
        content = table(rows=PAIRS[part]).encode() if suffix == "csv" else parquet(RECORDS[part])
        (folder / f"{split}.{suffix}").write_bytes(content)
    assert pairs(load_problems(folder, split="train")) == PAIRS[1:3]
    assert pairs(load_problems(Source(str(folder), split="test"))) == PAIRS[3:]
    with pytest.raises(ValueError, match=r"has the splits \['train', 'test'\]"):
        load_problems(folder)


def test_a_data_set_saved_to_disk(tmp_path):
    datasets.DatasetDict(train=datasets.Dataset.from_list(RECORDS)).save_to_disk(tmp_path)
    assert pairs(load_problems(tmp_path)) == PAIRS
