r"""A task that a tiny model can half learn: ``7+3+8+5+2=`` is answered ``7+3=10+8=18+5=23+2=25\boxed{25}``."""

import json
import random
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from llm_ttpo.batching import Batch, Row, collate

SPLITS = {"train": 20_000, "validation": 512, "test": 2_560}
TERMS = (5, 6, 7)
MAX_WARM_START_STEPS = 5_000
SLIP_CHANCE = 0.12
"""Of each step of a demonstration. A model that errs only for want of training makes near misses, which a critic of its
own size does not learn to see."""
_TEMPLATE = (
    "{% for message in messages if message.role != 'system' %}"
    "{{ message.content }}{{ eos_token if message.role == 'assistant' }}{% endfor %}"
)

Terms = tuple[int, ...]


def make_splits() -> dict[str, list[Terms]]:
    """No problem is in two splits."""
    rng = random.Random(0)
    drawn: dict[Terms, None] = {}
    while len(drawn) < sum(SPLITS.values()):
        drawn[tuple(rng.choices(range(1, 10), k=rng.choice(TERMS)))] = None
    problems = rng.sample(list(drawn), len(drawn))
    return {name: [problems.pop() for _ in range(size)] for name, size in SPLITS.items()}


def question(terms: Terms) -> str:
    return "+".join(map(str, terms)) + "="


def worked_answer(terms: Terms, slips: random.Random | None = None) -> str:
    """:param slips: makes some totals random. The later steps go on from them."""
    total, steps = terms[0], ""
    for term in terms[1:]:
        total = slips.randrange(2, 50) if slips and slips.random() < SLIP_CHANCE else total + term
        steps += f"+{term}={total}"
    return f"{terms[0]}{steps}\\boxed{{{total}}}"


def make_tokenizer() -> Any:
    backend = Tokenizer(models.BPE({token: index for index, token in enumerate("$+=}0123456789")}, []))
    backend.decoder = decoders.Fuse()
    backend.add_tokens(["\\boxed{"])
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="$", pad_token="$", chat_template=_TEMPLATE)


def warm_start(tokenizer: Any, splits: dict[str, list[Terms]], accuracy: float) -> Any:
    """Imitate answers with slips, until a flawless held-out answer has a chance of ``accuracy``."""

    def batch_of(problems: list[Terms], slips: random.Random | None = None) -> Batch:
        questions = tokenizer(list(map(question, problems)))["input_ids"]
        answers = tokenizer([worked_answer(terms, slips) + "$" for terms in problems])["input_ids"]
        return collate(list(map(Row, questions, answers)), torch.device("cpu"))

    def losses(batch: Batch) -> torch.Tensor:
        logits = model(batch.input_ids, use_cache=False).logits
        return torch.nn.functional.cross_entropy(logits.transpose(1, 2), batch.next_ids, reduction="none").sum(dim=1)

    torch.manual_seed(0)
    sizes: dict[str, Any] = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "head_dim": 16}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 4, "eos_token_id": 0, "pad_token_id": 0}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=len(tokenizer), initializer_range=0.1, **sizes))
    optimizer, rng = torch.optim.AdamW(model.parameters(), 2e-3), random.Random(0)
    held_out = batch_of(splits["validation"])
    for step in range(1, MAX_WARM_START_STEPS + 1):
        losses(batch_of(rng.sample(splits["train"], 32), rng)).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        if step % 25 == 0:
            with torch.no_grad():
                chance = float((-losses(held_out)).exp().mean())
            if chance >= accuracy:
                print(f"The warm start reached {chance:.2f} after {step} steps.", flush=True)
                return model
    raise ValueError(f"The warm start reached {chance:.2f} in {step} steps, not {accuracy}. Ask for a lower accuracy.")


def write_task(folder: Path, accuracy: float) -> None:
    """Write ``train.jsonl``, ``validation.jsonl``, ``test.jsonl`` and the warm-started model ``base``."""
    splits, tokenizer = make_splits(), make_tokenizer()
    folder.mkdir(parents=True, exist_ok=True)
    for name, problems in splits.items():
        lines = (json.dumps({"problem": question(terms), "answer": str(sum(terms))}) + "\n" for terms in problems)
        (folder / f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")
    warm_start(tokenizer, splits, accuracy).save_pretrained(folder / "base")
    tokenizer.save_pretrained(folder / "base")
