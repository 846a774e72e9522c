from collections import Counter

import pytest
import torch
from scipy.stats import chisquare
from transformers import AutoModelForCausalLM, GPT2Config

from llm_ttpo.generation import Request, Sampling, TransformersGenerator
from tests.llm_ttpo.tiny import tiny_policy, tiny_tokenizer

REQUESTS = [
    Request([5, 6, 7, 8, 9, 10], 3, 1),
    Request([11], 12, 2),
    Request([12, 0, 13], 1, 3),
    Request([14, 15], 7, 4),
]


def tiny_gpt2(**overrides):
    torch.manual_seed(0)
    sizes = {"vocab_size": 100, "n_embd": 16, "n_layer": 1, "n_head": 2, "initializer_range": 0.5}
    return AutoModelForCausalLM.from_config(GPT2Config(bos_token_id=0, eos_token_id=0, **sizes | overrides))


def alone_with_generate(model, request, **options):
    ids = torch.tensor([request.token_ids])
    output = model.eval().generate(
        ids, attention_mask=torch.ones_like(ids), max_new_tokens=request.max_new_tokens, do_sample=False, **options
    )
    return output[0, ids.shape[1] :].tolist()


@pytest.mark.parametrize("batch_size", [None, 3])
@pytest.mark.parametrize("family", ["qwen3", "sliding window", "gpt2"])
def test_a_padded_shrinking_batch_decodes_like_generate_on_each_row_alone(tokenizer, family, batch_size):
    sliding = {"use_sliding_window": True, "sliding_window": 3, "max_window_layers": 1}
    model = tiny_gpt2() if family == "gpt2" else tiny_policy(tokenizer, **(sliding if family != "qwen3" else {}))
    sampling = Sampling(temperature=0, stop_token_ids=(0,), repetition_penalty=1.3)
    got = TransformersGenerator(model, sampling, batch_size).generate(REQUESTS)
    assert model.training
    assert got == [alone_with_generate(model, request, repetition_penalty=1.3) for request in REQUESTS]
    assert len({token for row in got for token in row}) > 5


def test_a_late_branch_beside_a_new_prompt_stays_within_the_models_positions():
    requests = [Request([5] * 15, 1, 0), Request([5], 15, 0)]
    got = TransformersGenerator(tiny_gpt2(n_positions=16), Sampling()).generate(requests)
    assert [len(row) for row in got] == [1, 15]


@pytest.mark.parametrize(("temperature", "top_k"), [(1.0, 0), (0.5, 0), (2.0, 3)])
def test_tokens_follow_the_policy_whatever_its_generation_config_says(temperature, top_k):
    model = tiny_policy(tiny_tokenizer("abcd"))
    model.generation_config.update(do_sample=True, top_k=1, temperature=0.1)
    generator = TransformersGenerator(model, Sampling(temperature=temperature, top_k=top_k))
    counts = Counter(row[0] for row in generator.generate([Request([4, 5], 1, 7)] * 3000))
    logits, kept = model(torch.tensor([[4, 5]])).logits[0, -1].detach().double().topk(top_k or 8)
    assert set(counts) <= set(kept.tolist())
    expected = 3000 * (logits / temperature).softmax(0)
    assert chisquare([counts[token] for token in kept.tolist()], expected).pvalue > 0.01


@pytest.mark.parametrize("option", [{"top_p": 1e-6}, {"min_p": 1.0}])
def test_the_tightest_truncation_is_greedy(policy, option):
    greedy = TransformersGenerator(policy, Sampling(temperature=0)).generate(REQUESTS)
    assert TransformersGenerator(policy, Sampling(**option)).generate(REQUESTS) == greedy


def test_a_response_ends_with_its_first_stop_token():
    generator = TransformersGenerator(tiny_policy(tiny_tokenizer("abcd")), Sampling(stop_token_ids=(0, 2)))
    rows = generator.generate([Request([4], 6, 0)] * 60)
    assert all(not {0, 2} & set(row[:-1]) and (row[-1] in (0, 2) or len(row) == 6) for row in rows)
    assert {1, 6} <= {len(row) for row in rows}
    assert generator.generate([]) == []


def test_the_seeds_decide_and_the_global_random_state_is_untouched(policy):
    generator, state = TransformersGenerator(policy, Sampling()), torch.get_rng_state()
    first = generator.generate(REQUESTS)
    assert torch.equal(state, torch.get_rng_state())
    assert generator.generate(REQUESTS) == first
    assert generator.generate([request._replace(seed=request.seed + 10) for request in REQUESTS]) != first


@pytest.mark.parametrize("option", [{"temperature": -1}, {"top_p": 0}, {"top_k": -1}, {"repetition_penalty": 0}])
def test_bad_sampling_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Sampling(**option)
