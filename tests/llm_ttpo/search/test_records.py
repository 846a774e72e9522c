# ruff: noqa: E501

import pytest

from llm_ttpo.search import Results
from llm_ttpo.search.records import to_line
from tests.llm_ttpo.search.handmade import add, roots

VERSION_1 = r"""
{"type":"header","format":"llm_ttpo.search","version":1,"method":"value","num_problems":1,"settings":{"gae_lambda":1},"model":"m"}
{"type":"problem","benchmark":"exam","prompt":"1+1?","solution":null}
{"type":"rollout","index":0,"problem":0,"tree":0,"branch_from":null,"token_ids":[5,6,7],"text":"is 3.","widths":[3,1,1],"values":[0.5,0.5,0.1],"answer":"3","reward":null,"max_branch_depth":null}
{"type":"rollout","index":1,"problem":0,"tree":0,"branch_from":[0,1],"token_ids":[8,7],"text":"2.","widths":[1,1],"values":[0.5,0.9],"answer":"2","reward":null,"max_branch_depth":null}
{"type":"grades","rewards":[0.0,1.0],"solutions":["2"]}
"""


@pytest.fixture
def lines():
    run = roots("reward", ["café"] * 2, [[1, 2]], prompt="π\u2028")
    add(run, 1, r"\boxed{1}", 1, tree=1, branch_from=(0, 1))
    add(run, 0, "😀", 0)
    return [to_line(record) for record in run.records()]


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="ascii"):
        (tmp_path / "run.jsonl").write_bytes(text.encode(encoding))
        return Results.load(tmp_path / "run.jsonl")

    return write_and_load


def test_a_file_of_version_1_is_still_read_and_written(load):
    results = load(VERSION_1)
    assert results.choices() == [("2", "is 2.", 1.0)]
    assert "".join(map(to_line, results.records())) == VERSION_1.lstrip()


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\n\n"])
def test_a_file_saved_again_by_an_editor_is_the_same_run(load, lines, encoding, ending):
    results = load("".join(lines).replace("\n", ending).rstrip(), encoding)
    assert list(map(to_line, results.records())) == lines


def test_a_line_cut_short_by_a_kill_is_ignored(load, lines, caplog):
    results = load("".join(lines)[:-20])
    assert (len(results.samples), results.budget) == (3, 1)
    assert "unfinished line 7" in caplog.text


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda lines: [], "is empty"),
        (lambda lines: ['{"problem": "q", "answer": 1}\n'], "is not a result file"),
        (lambda lines: ["problem,answer"], "is not a result file"),
        (lambda lines: [lines[0].replace('"version":1', '"version":2')], "format version 2"),
        (lambda lines: [*lines[:3], lines[3][:-20] + "\n", *lines[4:]], "line 4: not valid JSON"),
        (lambda lines: lines[:5] + lines[6:], "line 6: this rollout does not follow"),
        (lambda lines: lines + lines[-1:], "line 8: this rollout does not follow"),
        (lambda lines: lines + lines, "line 8: this record is out of place"),
        (lambda lines: [line.replace('"reward":1.0', '"reward":NaN') for line in lines], "line 4: not a valid record"),
        (lambda lines: [line.replace('"prompt"', '"question"') for line in lines], "line 2: not a valid record"),
    ],
)
def test_a_damaged_file_is_refused_with_the_line(load, lines, change, message):
    with pytest.raises(ValueError, match=message):
        load("".join(change(lines)))
