"""Two generated tasks on which the starting model seldom succeeds, since it has imitated answers full of slips."""

import random
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import Qwen3Config, Qwen3ForCausalLM

from benchmarks.language.addition import make_tokenizer
from llm_ttpo.batching import Row, collate

START_ACCURACY = 0.012
MAX_WARM_START_STEPS = 4000


class HardTask(NamedTuple):
    length: int
    answer: Callable[[list[int], Callable[[int], int]], str]
    """From the digits, and a function through which each step's result passes."""
    slip_chance: float

    def problems(self, count: int, seed: int) -> list[dict[str, str]]:
        """Two seeds are all but sure to share none, as there are 10 ** length."""
        rng = random.Random(seed)
        drawn = [rng.choices(range(10), k=self.length) for _ in range(count)]
        return [{"prompt": "".join(map(str, each)) + "=", "solution": self.answer(each, int)} for each in drawn]


def _running_sums(digits: list[int], slip: Callable[[int], int]) -> str:
    """Each digit, and then the last figure of the sum so far."""
    totals = list(accumulate(digits, lambda total, digit: slip((total + digit) % 10)))
    return "".join(f"{digit}{total}" for digit, total in zip(digits, totals, strict=True))


def _reversed(digits: list[int], slip: Callable[[int], int]) -> str:
    return "".join(str(slip(digit)) for digit in reversed(digits))


TASKS = {"reverse": HardTask(16, _reversed, 0.26), "sums": HardTask(10, _running_sums, 0.41)}


def is_right(completions: list[str], solution: list[str], **_: Any) -> list[float]:
    return [float(completion == right) for completion, right in zip(completions, solution, strict=True)]


def warm_start(task: HardTask, folder: Path) -> None:
    """Imitate answers with slips, until a flawless one has a chance of `START_ACCURACY`."""
    tokenizer, rng = make_tokenizer(), random.Random(0)

    def slip(right: int) -> int:
        return rng.randrange(10) if rng.random() < task.slip_chance else right

    def losses(count: int, through: Callable[[int], int]) -> torch.Tensor:
        drawn = [rng.choices(range(10), k=task.length) for _ in range(count)]
        questions = tokenizer(["".join(map(str, each)) + "=" for each in drawn])["input_ids"]
        answers = tokenizer([task.answer(each, through) + "$" for each in drawn])["input_ids"]
        batch = collate(list(map(Row, questions, answers)), torch.device("cpu"))
        logits = model(batch.input_ids, use_cache=False).logits
        return torch.nn.functional.cross_entropy(logits.transpose(1, 2), batch.next_ids, reduction="none").sum(dim=1)

    torch.manual_seed(0)
    sizes: dict[str, Any] = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "head_dim": 16}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 4, "eos_token_id": 0, "pad_token_id": 0}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=len(tokenizer), initializer_range=0.1, **sizes))
    optimizer = torch.optim.AdamW(model.parameters(), 2e-3)
    for step in range(1, MAX_WARM_START_STEPS + 1):
        losses(32, slip).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        with torch.no_grad():
            if step % 20 == 0 and START_ACCURACY / 2 < (-losses(256, int)).exp().mean() < 1.5 * START_ACCURACY:
                model.save_pretrained(folder)
                tokenizer.save_pretrained(folder)
                return
    raise ValueError(f"The warm start did not reach {START_ACCURACY} in {MAX_WARM_START_STEPS} steps.")
