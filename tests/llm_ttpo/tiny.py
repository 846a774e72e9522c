"""Tiny real models, built from a config with no download."""

import string

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

CHAT_TEMPLATE = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% if hint %}{{ hint }}{% endif %}{% endif %}"
)
PRINTABLE = string.digits + string.ascii_letters + string.punctuation + " \n"


def tiny_tokenizer(alphabet=PRINTABLE):
    """One token for each character, and a chat template. EOS is token 0, and also the pad token."""
    specials = ["<|endoftext|>", "<|im_start|>", "<|im_end|>", "<|unk|>"]
    vocabulary = {token: index for index, token in enumerate([*specials, *alphabet])}
    backend = Tokenizer(models.BPE(vocabulary, [], unk_token="<|unk|>"))
    backend.pre_tokenizer = pre_tokenizers.Sequence([])
    backend.decoder = decoders.Fuse()
    backend.add_special_tokens(specials)
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        eos_token="<|endoftext|>",
        pad_token="<|endoftext|>",
        unk_token="<|unk|>",
        chat_template=CHAT_TEMPLATE,
        model_input_names=["input_ids", "attention_mask"],
    )


def tiny_policy(tokenizer, seed=0, **overrides):
    """A random two-layer Qwen3. The overrides go to its config."""
    settings = {
        "vocab_size": len(tokenizer),
        "hidden_size": 32,
        "intermediate_size": 64,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "head_dim": 16,
        "max_position_embeddings": 1024,
        "initializer_range": 0.1,
        "eos_token_id": tokenizer.eos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
    }
    torch.manual_seed(seed)
    return Qwen3ForCausalLM(Qwen3Config(**settings | overrides))


def tiny_critic(policy, seed=1, sigmoid=False):
    """A critic with a random head, so that values differ from token to token and the search fires."""
    from llm_ttpo.critic import Critic

    critic = Critic.from_policy(policy, sigmoid)
    rng = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        critic.model.score.weight.normal_(0, 0.05, generator=rng)
        critic.model.score.bias.fill_(0.5)
    return critic


def save_tiny_policy(folder, tokenizer, **overrides):
    """Write a tiny policy and its tokenizer, for code that takes a path."""
    tiny_policy(tokenizer, **overrides).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)
