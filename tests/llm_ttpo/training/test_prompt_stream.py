import pytest
from datasets import Dataset

from llm_ttpo.training.prompt_stream import PromptStream
from llm_ttpo.training.ranks import Ranks

TABLE = Dataset.from_dict({"prompt": list("abcdefg")})
KINDS = pytest.mark.parametrize(
    "data", [TABLE, TABLE.to_iterable_dataset(), TABLE.to_list()], ids=["table", "stream", "list"]
)


def take(stream, *counts):
    return "".join(row["prompt"] for count in counts for row in stream.take(count, Ranks()))


@KINDS
def test_each_pass_gives_every_row_once_in_a_new_order(data):
    text = take(PromptStream(data, seed=0), 3, 0, 16, 2)
    passes = [text[:7], text[7:14], text[14:]]
    assert all(sorted(each) == list("abcdefg") for each in passes) and len(set(passes)) == 3
    assert take(PromptStream(data, seed=None, repeats=2), 3, 13) == "aabbccddeeffggaa"


@KINDS
@pytest.mark.parametrize("stop", [0, 5, 14, 17])
def test_a_restored_stream_goes_on_where_it_was(data, stop):
    first, second = (PromptStream(data, seed=3, repeats=2) for _ in range(2))
    take(first, stop)
    second.load_state_dict(first.state_dict())
    assert take(second, 20) == take(first, 20)


def test_a_stream_that_cannot_restart_says_so():
    with pytest.raises(ValueError, match="no rows when it was read again"):
        take(PromptStream(iter(TABLE), seed=None), 8)
