import asyncio
from functools import partial

import numpy as np
import pytest
import torch
from transformers import AutoModelForSequenceClassification
from trl.rewards import get_soft_overlong_punishment, think_format_reward

from llm_ttpo.prompts import PromptEncoder
from llm_ttpo.scoring import RewardError, RewardScorer

PLAIN = [{"prompt": "1+1=", "answer": "2"}, {"prompt": "12+1=", "answer": "13"}]
CHATS = [{"prompt": [{"role": "user", "content": text}]} for text in ("hi", "hello")]


def score(funcs, tokenizer, examples=PLAIN, texts=("2", "145"), **options):
    responses = [[*tokenizer.encode(text), tokenizer.eos_token_id] for text in texts]
    return RewardScorer(funcs, tokenizer, **options).score(PromptEncoder(tokenizer, 9).encode(examples), responses)


def rewards(*arguments, **options):
    return [each.reward for each in score(*arguments, **options)]


def exact(completions, answer, **_):
    return [float(completion == gold) for completion, gold in zip(completions, answer, strict=True)]


def test_weights_apply_and_none_is_skipped(tokenizer):
    def second_only(**_):
        return [None, 4]

    scores = score([exact, second_only], tokenizer, weights=[2.0, 0.5])
    assert [each.reward for each in scores] == [2.0, 2.0]
    assert scores[0].by_function == {"exact": 1.0, "second_only": None}
    assert rewards(second_only, tokenizer) == [None, 4.0]


def test_functions_get_trls_keywords_and_may_log(tokenizer):
    seen = {}

    def spy(log_extra, log_metric, **others):
        seen.update(others)
        log_extra("note", ["x"])
        log_metric("parsed", 0.5)
        return np.zeros(1)

    scorer = RewardScorer(spy, tokenizer)
    (result,) = scorer.score(PromptEncoder(tokenizer, 9).encode(PLAIN[:1]), [[6, 0]], trainer_state="state")
    expected = {"prompts": ["1+1="], "completions": ["2"], "completion_ids": [[6, 0]], "answer": ["2"]}
    assert seen == expected | {"trainer_state": "state"}
    assert result.extras == {"note": "x"}
    assert scorer.take_logged_metrics() == {"parsed": [0.5]} and not scorer.take_logged_metrics()


def test_async_functions_run_together_even_inside_a_running_loop(tokenizer):
    both_started = asyncio.Barrier(2)

    async def meets(value, **_):
        await asyncio.wait_for(both_started.wait(), 10)
        return [value, 0]

    async def notebook():
        return score([partial(meets, 1), partial(meets, 2)], tokenizer)

    assert asyncio.run(notebook())[0].by_function == {"meets": 1.0, "meets_1": 2.0}


def test_trls_own_functions_work_unchanged(tokenizer):
    texts = ["<think>\na\n</think>\nb", "b"]
    assert rewards(think_format_reward, tokenizer, CHATS, texts) == [1.0, 0.0]
    assert rewards(get_soft_overlong_punishment(10, 2), tokenizer, CHATS, texts) == [-1.0, 0.0]


@pytest.mark.parametrize("conversational", [False, True])
def test_a_reward_model_scores_prompt_and_response_by_name_or_as_an_object(
    tokenizer, policy_folder, tmp_path, conversational
):
    model = AutoModelForSequenceClassification.from_pretrained(policy_folder, num_labels=1)
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    texts, examples = ["1+1=2", "12+1=145"], PLAIN
    if conversational:
        turns = "<|im_start|>user\n{}<|im_end|>\n<|im_start|>assistant\n{}<|im_end|>\n"
        texts, examples = [turns.format("hi", "2"), turns.format("hello", "145")], CHATS
    expected = [model(torch.tensor([tokenizer.encode(text)])).logits.item() for text in texts]
    assert rewards(str(tmp_path), tokenizer, examples) == pytest.approx(expected, abs=1e-6)
    assert rewards(model, tokenizer, examples, reward_tokenizers=tokenizer) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ([1.0], "returned 1 rewards for 2 completions"),
        (None, "returned None for 2 completions"),
        (0.5, "returned 0.5 for 2 completions"),
        (torch.tensor([float("inf"), 0.0]), "returned inf for completion 0"),
        (["1", "0"], "returned '1' for completion 0"),
        ([[1.0], [0.0]], r"returned \[1.0\] for completion 0"),
    ],
)
def test_bad_outputs_name_the_function(tokenizer, output, message):
    def broken(**_):
        return output

    with pytest.raises(RewardError, match=f"'broken' {message}"):
        score(broken, tokenizer)


def test_exceptions_name_the_function(tokenizer):
    async def later(**_):
        raise KeyError("x")

    with pytest.raises(RewardError, match="'later' raised KeyError"):
        score(later, tokenizer)
    with pytest.raises(RewardError, match=r"\*\*kwargs"):
        score(lambda completions: [0, 0], tokenizer)


def test_mismatched_lists_are_refused(tokenizer):
    with pytest.raises(ValueError, match="2 reward_weights for 1 reward functions"):
        RewardScorer(exact, tokenizer, weights=[1, 2])
    with pytest.raises(ValueError, match="no reward function"):
        RewardScorer([], tokenizer)
