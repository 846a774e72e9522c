"""Other architectures than Qwen3: soft-capped or scaled logits, experts, hybrid caches, no value-head class."""

import copy

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from llm_ttpo import Critic
from tests.llm_ttpo.training import reference
from tests.llm_ttpo.training.helpers import TOKENIZER, assert_same_weights, named_weights, trained, weights_of

SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
GROUPED = {"num_key_value_heads": 1}
FAMILIES = {
    "llama": GROUPED,
    "gpt_neox": {},
    "gemma2": GROUPED | {"head_dim": 8, "final_logit_softcapping": 0.5},
    "granite": GROUPED | {"logits_scaling": 4.0},
    "qwen3_moe": GROUPED | {"num_experts": 2, "num_experts_per_tok": 1, "moe_intermediate_size": 8},
    "lfm2": GROUPED | {"layer_types": ["conv", "full_attention"]},
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_update_equals_the_reference(tmp_path, family):
    tokens = {"vocab_size": len(TOKENIZER), "eos_token_id": 0, "pad_token_id": 0, "bos_token_id": None}
    torch.manual_seed(0)
    config = AutoConfig.for_model(family, **SIZES, **tokens, **FAMILIES[family], initializer_range=0.2)
    policy = AutoModelForCausalLM.from_config(config).eval()
    critic = Critic.from_policy(policy).model.eval()
    rates = {"optim": "sgd", "learning_rate": 0.1, "critic_learning_rate": 0.1, "center_rewards": False}
    trainer = trained(
        tmp_path, {"model": copy.deepcopy(policy)}, **rates, critic_sigmoid=True, rollouts_per_round=4, search_rounds=2
    )
    assert len(trainer.trees) < 8
    reference.update(policy, critic, trainer.trees, trainer.args, sigmoid=True)
    assert_same_weights(weights_of(trainer), named_weights(policy, critic), 1e-5)
