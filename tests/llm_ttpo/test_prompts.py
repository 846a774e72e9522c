import pytest
from transformers import GenerationConfig, GPT2Config
from trl import chat_template_utils

from llm_ttpo.prompts import PromptEncoder, context_length, stop_token_ids
from tests.llm_ttpo.tiny import tiny_tokenizer

CHAT = [{"role": "user", "content": "hi"}]


def test_plain_and_conversational_prompts(tokenizer):
    plain, chat = PromptEncoder(tokenizer, 4, chat_template_kwargs={"hint": "So"}).encode(
        [{"prompt": "1+1"}, {"prompt": CHAT}]
    )
    assert tokenizer.decode(plain.token_ids) == "1+1" and not plain.is_conversational
    assert tokenizer.decode(chat.token_ids) == "<|im_start|>user\nhi<|im_end|>\n<|im_start|>assistant\nSo"


def test_a_prompt_may_fill_the_context_exactly(tokenizer):
    encoder = PromptEncoder(tokenizer, 4, max_length=7)
    assert len(encoder.encode([{"prompt": "abc"}])[0].token_ids) == 3
    with pytest.raises(ValueError, match=r"Row 1 of data is too long: its 4 tokens.*more than 3 tokens"):
        encoder.check_column(["a", "abcd", "abc"], "data")


@pytest.mark.parametrize(
    ("example", "message"),
    [
        ({"question": "a"}, r"no 'prompt' column; it has \['question'\]"),
        ({"prompt": ""}, "has no tokens"),
        ({"prompt": None}, "is None, which is neither"),
        ({"prompt": []}, "neither"),
        ({"prompt": [{"from": "human", "value": "a"}]}, "neither"),
        ({"prompt": [{"role": "user", "content": [{"type": "image"}]}]}, "text messages"),
        ({"prompt": "a", "image": "cat.png"}, "only text"),
    ],
)
def test_bad_rows_are_named(tokenizer, example, message):
    with pytest.raises(ValueError, match=message):
        PromptEncoder(tokenizer, 4).encode([example])


def test_messages_need_a_chat_template():
    tokenizer = tiny_tokenizer()
    tokenizer.chat_template = None
    with pytest.raises(ValueError, match="no chat template"):
        PromptEncoder(tokenizer, 4).encode([{"prompt": CHAT}])


def test_the_end_of_a_turn_stops_only_a_conversation(tokenizer):
    config = GenerationConfig(eos_token_id=[0, 7])
    assert stop_token_ids(tokenizer, config) == (0, 7)
    if not hasattr(chat_template_utils, "get_chat_template_end_of_turn_token_id"):
        pytest.skip("This release of TRL doesn't stop there either.")
    assert stop_token_ids(tokenizer, config, conversational=True) == (0, 7, tokenizer.vocab["<|im_end|>"])


def test_the_shortest_context_counts(policy):
    assert context_length(policy.config, GPT2Config(n_positions=12)) == 12
