import pytest
from tokenizers import ByteLevelBPETokenizer, SentencePieceBPETokenizer
from transformers import PreTrainedTokenizerFast

from llm_ttpo.branch_limit import NoLaterThan


def trained(kind):
    backend = kind()
    backend.train_from_iterator([r"so $\boxed{4}$ or \ boxed, Final answer"] * 9, vocab_size=275, show_progress=False)
    return PreTrainedTokenizerFast(tokenizer_object=backend._tokenizer)


@pytest.mark.parametrize(
    ("kind", "text", "marker"),
    [
        (ByteLevelBPETokenizer, r"é so $\boxed{4}$ or \boxed{4}", r"\boxed"),
        (ByteLevelBPETokenizer, r"\boxed{4}", r"\boxed"),
        (ByteLevelBPETokenizer, "so 答 or 答案 4 答案", "答案"),
        (ByteLevelBPETokenizer, "so 答案", "答案"),
        (SentencePieceBPETokenizer, r"\ boxed, so $\boxed{4}$", r"\boxed"),
        (SentencePieceBPETokenizer, "so Final answer 4", "Final answer"),
    ],
)
def test_the_limit_is_the_token_in_which_the_marker_first_begins(kind, text, marker):
    tokenizer = trained(kind)
    encoded = tokenizer(text)
    limit = NoLaterThan(tokenizer, marker)
    assert limit(encoded["input_ids"]) == encoded.char_to_token(text.index(marker))
    assert limit(tokenizer("so or 4")["input_ids"]) is None


def test_an_empty_marker_is_refused(tokenizer):
    with pytest.raises(ValueError, match="Give a text"):
        NoLaterThan(tokenizer, "")
