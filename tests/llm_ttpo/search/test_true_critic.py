"""A task whose values are known: ten random digits from 1 to 5 are right if the first nine hold no 5."""

import numpy as np
import pytest
import torch

from llm_ttpo.critic import Critic
from llm_ttpo.search import Searcher, score
from tests.llm_ttpo import tiny

TOKENIZER = tiny.tiny_tokenizer("12345")
GOOD, LENGTH = TOKENIZER.convert_tokens_to_ids(list("1234")), 10
PROBLEMS = [{"prompt": "1"}] * 400


class TrueCritic(Critic):
    def values(self, rows, batch_size):
        def value(prefix):
            return all(token in GOOD for token in prefix) * 0.8 ** (LENGTH - 1 - len(prefix))

        return [np.array([value([*r.context[1:], *r.tokens[:t]]) for t in range(len(r.tokens))]) for r in rows]


def answer(response):
    return response if "5" in response[:-1] else "0"


def is_right(completions, **kwargs):
    return [float(answer(completion) == "0") for completion in completions]


def make_searcher(**options):
    policy = tiny.tiny_policy(TOKENIZER)
    policy.lm_head = torch.nn.Linear(policy.config.hidden_size, len(TOKENIZER)).requires_grad_(False)
    policy.lm_head.weight[:] = policy.lm_head.bias[:] = 0
    policy.lm_head.bias[TOKENIZER.all_special_ids + TOKENIZER.encode("<|im_start|><|im_end|>")] = -1e9
    critic = TrueCritic(tiny.tiny_critic(policy).model)
    options |= {"max_completion_length": LENGTH, "top_p": 1, "batch_size": 400, "progress_bar": False}
    return Searcher(policy, critic, reward_funcs=is_right, extract_answer=answer, processing_class=TOKENIZER, **options)


@pytest.mark.parametrize("gae_lambda", [0, 0.999])
def test_lambda_decides_how_much_of_a_failed_response_is_kept(gae_lambda):
    results = make_searcher(gae_lambda=gae_lambda).search(PROBLEMS[:50], 2)
    branches = [sample for sample in results.samples if sample.branch_from]
    first_mistakes = [int(np.argmin(np.isin(results.samples[b.tree].token_ids, GOOD))) for b in branches]
    assert max(first_mistakes) > 2
    assert [b.branch_from[1] for b in branches] == ([0] * len(branches) if gae_lambda else first_mistakes)


@pytest.mark.slow
@pytest.mark.parametrize("guidance, metric, gae_lambda", [("reward", "pass", 0.0), ("value", "cons", 0.999)])
def test_search_gets_more_right_from_the_same_rollouts(guidance, metric, gae_lambda):
    searcher = make_searcher(gae_lambda=gae_lambda)
    rows = score(searcher.search(PROBLEMS, 4, guidance), searcher.sample(PROBLEMS, 4), budgets=[4])
    rows = {(row.method, row.metric): row for row in rows}
    assert rows["independent", "pass"].mean == pytest.approx(1 - (1 - 0.8 ** (LENGTH - 1)) ** 4, abs=0.06)
    assert rows[f"{guidance}-guided gain", metric].low > 0
