import json

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForTokenClassification

from llm_ttpo import Critic
from llm_ttpo.batching import Row
from tests.llm_ttpo.tiny import save_tiny_policy, tiny_policy, tiny_tokenizer

# Token 0 is both EOS and padding. It stands inside a prompt, at the end of a response, and alone.
ROWS = [Row([5], [6, 7, 8, 9, 0]), Row([9, 0, 8, 7, 6, 5, 4], [0]), Row([4, 5, 6], [7, 8])]
SMALL = {"vocab_size": 20, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
NO_SPECIAL_TOKENS = {"pad_token_id": None, "bos_token_id": None, "eos_token_id": None}


def flat_values(critic):
    return np.concatenate(critic.values(ROWS))


def shake(critic):
    torch.manual_seed(3)
    for parameter in critic.model.parameters():
        if parameter.requires_grad:
            parameter.data += 0.1 * torch.randn_like(parameter)
    return critic


@pytest.mark.parametrize("batch_size", [1, 2, 8])
def test_the_value_at_t_is_that_of_the_state_before_token_t(critic, tokenizer, batch_size):
    assert tokenizer.pad_token_id == tokenizer.eos_token_id == 0
    for row, values in zip(ROWS, critic.values(ROWS, batch_size), strict=True):
        states = [torch.tensor([row.context + row.tokens[:t]]) for t in range(len(row.tokens))]
        np.testing.assert_allclose(values, [critic.model(state).logits[0, -1, 0].item() for state in states], atol=1e-6)
    assert flat_values(critic).std() > 0.05


def test_a_new_critic_copies_the_policy_and_shares_nothing(policy):
    critic = Critic.from_policy(policy)
    for name, parameter in policy.model.named_parameters():
        copied = critic.model.model.get_parameter(name)
        assert torch.equal(parameter, copied) and parameter.data_ptr() != copied.data_ptr()
    assert policy.config.num_labels != 1
    assert not flat_values(critic).any()
    assert (flat_values(Critic.from_policy(policy, sigmoid=True)) == 0.5).all()


@pytest.mark.parametrize("family", ["qwen3", "gpt2", "olmo2", "opt"])
def test_a_saved_critic_loads_with_the_same_values_and_has_no_dropout(family, tmp_path):
    """transformers has no token-classification class for OLMo 2 or OPT, and OPT's dropout is no module."""
    sizes = {
        "qwen3": {"intermediate_size": 16, "num_key_value_heads": 2, "attention_dropout": 0.5},
        "olmo2": {"intermediate_size": 16},
        "opt": {"ffn_dim": 16, "word_embed_proj_dim": 16},
    }.get(family, {})
    policy = AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **SMALL, **NO_SPECIAL_TOKENS, **sizes))
    critic = shake(Critic.from_policy(policy, sigmoid=True))
    critic.model.train()
    critic.save(tmp_path / "critic")
    for folder in (tmp_path, tmp_path / "critic"):
        np.testing.assert_array_equal(flat_values(Critic.load(folder)), flat_values(critic))
    other = Critic.from_policy(policy, sigmoid=True)
    other.restore(tmp_path)
    np.testing.assert_array_equal(flat_values(other), flat_values(critic))


def test_a_policy_with_adapters_gives_a_critic_with_its_own_copy_of_them(policy_folder, tmp_path):
    lora = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    policy = get_peft_model(AutoModelForCausalLM.from_pretrained(policy_folder), lora)
    critic = Critic.from_policy(policy)
    ids = torch.tensor([[4, 5, 6]])
    hidden = [model.get_base_model().model(ids).last_hidden_state for model in (policy, critic.model)]
    torch.testing.assert_close(*hidden)
    trained = [name for name, parameter in critic.model.named_parameters() if parameter.requires_grad]
    assert all("lora_" in name or "score" in name for name in trained) and any("score" in name for name in trained)
    shake(critic).save(tmp_path)
    np.testing.assert_allclose(flat_values(Critic.load(tmp_path)), flat_values(critic), atol=1e-6)


def test_a_plain_token_classifier_loads_and_a_language_model_does_only_on_request(critic, policy_folder, tmp_path):
    critic.model.save_pretrained(tmp_path)
    np.testing.assert_array_equal(flat_values(Critic.load(tmp_path)), flat_values(critic))
    with pytest.raises(ValueError, match="holds no trained critic"):
        Critic.load(policy_folder)
    assert not flat_values(Critic.load(policy_folder, new_head=True)).any()


def test_models_that_would_give_wrong_values_are_refused(policy, critic_folder):
    bert = AutoConfig.for_model("bert", **SMALL, intermediate_size=16, num_labels=1)
    with pytest.raises(ValueError, match="not causal"):
        Critic(AutoModelForTokenClassification.from_config(bert))
    with pytest.raises(ValueError, match="Qwen3ForCausalLM"):
        Critic(policy)
    with pytest.raises(ValueError, match="trained with sigmoid=False"):
        Critic.load(critic_folder, sigmoid=True)


def test_a_critic_with_another_vocabulary_is_refused(tmp_path):
    ours = tiny_tokenizer("abcd")
    with pytest.raises(ValueError, match="another vocabulary"):
        Critic.from_policy(tiny_policy(tiny_tokenizer("ab"))).check_vocabulary(ours)
    shuffled = Critic.load(save_tiny_policy(tmp_path, tiny_tokenizer("dcba")), new_head=True)
    shuffled.check_vocabulary(tiny_tokenizer("dcba"))
    with pytest.raises(ValueError, match="another vocabulary"):
        shuffled.check_vocabulary(ours)


def test_a_later_format_asks_for_an_upgrade(critic, tmp_path):
    critic.save(tmp_path)
    assert json.loads((tmp_path / "critic.json").read_text()) == {"format_version": 2, "sigmoid": False, "offset": 0}
    (tmp_path / "critic.json").write_text('{"format_version": 3}')
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        Critic.load(tmp_path)
