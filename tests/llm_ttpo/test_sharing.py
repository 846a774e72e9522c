"""Trees against plain rows, which transformers computes by itself."""

import numpy as np
import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from llm_ttpo import Critic
from llm_ttpo.batching import Row, as_tree, group_rows
from llm_ttpo.generation import Request, Sampling, TransformersGenerator
from llm_ttpo.sharing import can_share, group_by_prefix, pack
from llm_ttpo.training.models import prepare_policy, token_log_probs
from tests.llm_ttpo.training.helpers import config

SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "vocab_size": 12}
SIZES |= {"eos_token_id": 0, "pad_token_id": 0, "bos_token_id": None, "initializer_range": 0.2}
GROUPED = {"num_key_value_heads": 1, "head_dim": 8}
WINDOWS = GROUPED | {"sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts": 2, "num_experts_per_tok": 1, "moe_intermediate_size": 8}
SHARING = {
    "llama": GROUPED,
    "qwen3": GROUPED,
    "gpt2": {},
    "gpt_neox": {},
    "phi3": {},
    "granite": GROUPED | {"attention_multiplier": 2.0},
    "mistral": GROUPED | {"sliding_window": 4},
    "gemma3_text": WINDOWS,
    "qwen3_moe": GROUPED | EXPERTS,
}
IN_ROWS = {
    "lfm2": GROUPED | {"layer_types": ["conv", "full_attention"]},
    "gemma2": GROUPED,
    "gpt_oss": WINDOWS | {"num_local_experts": 2, "num_experts_per_tok": 1},
    "bloom": {},
    "mpt": {},
}
PROMPT = [3, 1, 4, 1, 5, 9, 2, 6]
ROWS = [
    Row(PROMPT, [5, 3, 5, 8, 9, 7, 9]),
    Row(PROMPT, [2, 7, 1, 8, 2, 8]),
    Row(PROMPT, [6, 6, 2, 6, 1, 7, 3]),
    Row(PROMPT, [2, 7, 1, 8, 2, 8]),  # a repeat
    Row(PROMPT, [5, 3]),  # wholly within the first
    Row([*PROMPT, 5, 3, 5], [1, 1, 0]),  # a branch
    Row([3, 1, 4, 7], [11, 10, 4, 4, 2], drawn=[0, 3, 4]),  # another prompt, and a tool's reply
    Row([8], [0]),
]


def model_of(family, **changes):
    torch.manual_seed(0)
    options = SIZES | (SHARING | IN_ROWS)[family] | changes
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **options)).eval()


def one_by_one(model, rows, of_logits):
    parts = []
    for row in rows:
        logits = model(input_ids=torch.tensor([row.inputs])).logits[0, len(row.context) - 1 :]
        parts.append(of_logits(logits, torch.tensor(row.tokens))[row.drawn or slice(None)])
    return torch.cat(parts)


def gradient_of(model, numbers):
    loss = numbers @ torch.linspace(-1, 1, len(numbers))
    return torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)


@pytest.mark.parametrize("family", SHARING)
def test_a_tree_gives_the_log_probs_values_and_gradients_of_its_rows(tmp_path, family):
    policy = model_of(family)
    critic = Critic.from_policy(policy)
    for parameter in critic.model.parameters():
        parameter.data += torch.randn_like(parameter) / 10
    expected = one_by_one(policy, ROWS, lambda logits, tokens: logits.log_softmax(-1)[range(len(tokens)), tokens])
    expected_gradient, before = gradient_of(policy, expected), policy.config._attn_implementation
    policy, batch = prepare_policy(policy, None, config(tmp_path)).train(), as_tree(ROWS, policy.device)
    policy.gradient_checkpointing_enable()
    assert group_rows(policy, ROWS, 8) == ([[*sorted(range(8), key=lambda index: ROWS[index].inputs)]], True)
    with batch.running(policy):
        log_probs = token_log_probs(policy, batch).log_probs
        torch.testing.assert_close(gradient_of(policy, log_probs), expected_gradient, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(log_probs, expected)
    assert policy.config._attn_implementation == before
    values = one_by_one(critic.model.eval(), ROWS, lambda logits, _: logits[:, 0])
    assert np.concatenate(critic.values(ROWS)) == pytest.approx(values.tolist(), abs=1e-5)
    assert group_rows(critic.model, ROWS, 8)[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("family", IN_ROWS)
def test_a_model_that_would_differ_gets_rows(family, dtype, caplog):
    assert not group_rows(model_of(family).to(dtype), ROWS, 8)[1]
    assert "padded rows" in caplog.text


def test_a_model_that_differs_only_on_larger_trees_is_caught_there():
    model = model_of("qwen3")
    by_place = lambda _, ids, hidden: hidden + (torch.arange(hidden.shape[1])[:, None] > 16)  # noqa: E731
    model.get_input_embeddings().register_forward_hook(by_place)
    assert group_rows(model, ROWS[4:5], 8)[1]
    assert not group_rows(model, ROWS, 8)[1]


def test_half_precision_is_no_reason_for_rows():
    assert can_share(model_of("qwen3").bfloat16(), [[row.inputs for row in ROWS]])


@pytest.mark.parametrize("seed", range(5))
def test_each_prefix_stands_once_and_no_group_outgrows_its_rows(seed):
    rng = np.random.default_rng(seed)
    sequences = [[int(rng.integers(3))] * 20 + rng.integers(2, size=rng.integers(1, 12)).tolist() for _ in range(60)]
    packed = pack(sequences)
    assert len(packed.tokens) == len({tuple(each[:stop]) for each in sequences for stop in range(1, len(each) + 1)})
    for sequence, path in zip(sequences, packed.paths, strict=True):
        assert (packed.tokens[path].tolist(), packed.depths[path].tolist()) == (sequence, list(range(len(sequence))))
    groups = group_by_prefix(sequences, 3)
    assert sorted(index for group in groups for index in group) == list(range(60)) and len(groups) < 60 / 3
    assert max(len(pack([sequences[index] for index in group]).tokens) for group in groups) <= 3 * 31


def greedily(model, tokens, count):
    tokens = list(tokens)
    for _ in range(count):
        tokens.append(int(model(input_ids=torch.tensor([tokens])).logits[0, -1].argmax()))
    return tokens[-count:]


@pytest.mark.parametrize("family", SHARING | IN_ROWS)
def test_generation_reads_a_prompt_once_and_draws_what_whole_passes_would(family):
    model = model_of(family)
    generator, read = TransformersGenerator(model, Sampling(temperature=0)), []
    first = [Request(row.context, 40 if at == 1 else 2 + at, 0) for at, row in enumerate(ROWS)]
    can_share(model, [[list(range(1, 12)) * 5]])  # So that no check is counted below.
    counting = model.get_input_embeddings().register_forward_pre_hook(lambda _, ids: read.append(ids[0].numel()))
    with generator.remembering(), counting:
        drawn, count = generator.generate(first), len(read)
        branches = [Request([*PROMPT, *drawn[1][:stop], 10], 6, 0) for stop in (3, 35)]
        drawn += generator.generate(branches)
    assert drawn == [greedily(model, each.token_ids, each.max_new_tokens) for each in first + branches]
    assert (read[0], read[count]) == ((13, 2) if family in SHARING else (4 * 11, 2 * 44))
