"""A tiny real model that sometimes gives a boxed answer, because whole boxes are among its tokens."""

import torch

from tests.llm_ttpo import tiny

BOXES = [r"\boxed{1}", r"\boxed{2}", r"\boxed{3}", r"\boxed{4}", r"\boxed{1.0}", r"\boxed{02}"]
PROBLEMS = [
    {
        "prompt": [{"role": "user", "content": f"{n % 3} + 1{'?' * n}"}],
        "solution": str(n % 3 + 1),
        "benchmark": "ab"[n % 2],
    }
    for n in range(6)
]


def save_checkpoint(folder, chat_template=None, **overrides):
    """A policy, its tokenizer and a critic, laid out as the trainer saves them."""
    tokenizer = tiny.tiny_tokenizer([*tiny.PRINTABLE, *BOXES])
    tokenizer.chat_template = chat_template or tokenizer.chat_template
    with torch.random.fork_rng():
        tiny.save_tiny_policy(folder, tokenizer, **overrides)
        tiny.tiny_critic(tiny.tiny_policy(tokenizer, **overrides)).save(folder / "critic")
    return str(folder)
