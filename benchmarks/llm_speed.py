"""The cost of TTPOTrainer on one core: tree work at the paper's size, and a step against GRPOTrainer's.

python -m benchmarks.llm_speed [CASE ...]
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from itertools import product
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    PreTrainedTokenizerFast,
    PrinterCallback,
    Qwen3Config,
    TrainerCallback,
)
from trl import GRPOConfig, GRPOTrainer

from benchmarks.machine import DOCS, RESULTS, processor
from benchmarks.markdown import publish, table
from llm_ttpo import TTPOConfig, TTPOTrainer
from llm_ttpo.branch_limit import NoLaterThan
from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response
from llm_ttpo.stopwatch import Stopwatch
from llm_ttpo.text_forest import TextForest
from llm_ttpo.training.dealing import deal_trees
from llm_ttpo.training.metrics import tree_metrics
from llm_ttpo.training.ranks import Ranks
from llm_ttpo.training.samples import samples_by_tree

ROUNDS = 8
CONTENDERS = ("grpo", "siblings", "critic")
PAPERS_RESPONSE_LENGTH = 1024


def word_tokenizer(size: int) -> Any:
    r"""Token 0 is EOS and token 1 is ``\boxed``. Each other one is a character."""
    tokens = ["<eos>", r"\boxed", *(chr(0x4E00 + index) for index in range(size - 2))]
    backend = Tokenizer(models.BPE({token: index for index, token in enumerate(tokens)}, []))
    backend.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<eos>", pad_token="<eos>")


class RandomSampler:
    """Stands in for generation, rewards and the critic, which are not tree work and are not timed."""

    def __init__(self, vocabulary: int):
        self.vocabulary = vocabulary
        self.stopwatch = Stopwatch()

    def sample(
        self, prompts: Sequence[Prompt], rng: np.random.Generator, prefixes: Sequence[list[int]]
    ) -> list[Response]:
        responses = []
        for prompt, prefix in zip(prompts, prefixes, strict=True):
            # Each rollout draws about as many tokens as a whole response, however late it branches.
            count = int(rng.integers(PAPERS_RESPONSE_LENGTH // 2, PAPERS_RESPONSE_LENGTH * 3 // 2 + 1))
            tokens = rng.integers(2, self.vocabulary, count)
            tokens[-8] = 1
            values = (0.3 + 0.02 * rng.standard_normal(count).cumsum()).astype(np.float32)
            reward = float(rng.random() < 0.3)
            responses.append(Response(prompt, prefix + tokens.tolist(), len(prefix), reward=reward, values=values))
        return responses


def tree_work(rollouts_per_round: int = 512, repeats: int = 5) -> dict[str, Any]:
    """Everything that the trainer logs as ``time/tree``, with the rule for maths on."""
    tokenizer, prompt, seconds = word_tokenizer(20_000), Prompt({"prompt": ""}, [2] * 128), []
    limit, settings = NoLaterThan(tokenizer, r"\boxed"), TTPOConfig(use_cpu=True).search_settings()
    for seed in range(repeats):
        sampler: Any = RandomSampler(len(tokenizer))
        forest, rng = TextForest(settings, limit), np.random.default_rng(seed)
        for _ in range(ROUNDS):
            forest.run_round(sampler, rollouts_per_round, lambda count: [prompt] * count, rng)
        with sampler.stopwatch("tree"):
            deal_trees(samples_by_tree(forest.trees, Ranks(), True), 1, Ranks(), rng)
            branches = tree_metrics(forest.trees, Ranks())["search/branches"]
        seconds.append(sampler.stopwatch.take()["tree"])
    tokens = sum(len(response.own_tokens) for tree in forest.trees for response in tree.responses)
    return {"rollouts": ROUNDS * rollouts_per_round, "branches": int(branches), "tokens": tokens, "seconds": seconds}


class Turns(TrainerCallback):
    """Makes a step only when it is told to, and answers with its time."""

    def __init__(self, pipe: Connection) -> None:
        self.pipe = pipe

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.pipe.recv()
        self.start = time.process_time()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.pipe.send(time.process_time() - self.start)


def all_different(completion_ids: list[list[int]], **_: Any) -> list[float]:
    """With equal rewards, we would skip work that GRPO does."""
    return [sum(ids) % 997 / 997 for ids in completion_ids]


def _contend(name: str, folder: str, prompts: list[str], length: int, steps: int, pipe: Connection) -> None:
    """Runs in a process of its own, so that the peak memory is this contender's."""
    torch.set_num_threads(1)
    options: dict[str, Any] = {"output_dir": folder, "max_steps": steps, "max_completion_length": length}
    options |= {"use_cpu": True, "bf16": False, "logging_steps": 1, "save_strategy": "no", "disable_tqdm": True}
    options |= {"disable_dropout": True, "generation_kwargs": {"min_new_tokens": length}}
    args: Any = GRPOConfig(**options) if name == "grpo" else TTPOConfig(**options, credit=name)
    model, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
    kind: Any = GRPOTrainer if name == "grpo" else TTPOTrainer
    data = Dataset.from_dict({"prompt": prompts})
    trainer = kind(model, all_different, args, data, None, tokenizer, callbacks=[Turns(pipe)])
    trainer.remove_callback(PrinterCallback)
    trainer.train()
    logs = [entry for entry in trainer.state.log_history if "loss" in entry][1:]
    kept = [key for key in logs[0] if key.startswith(("time/", "search/branch", "completions/mean_length"))]
    # Linux's ru_maxrss would start from the parent's peak.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    pipe.send({"megabytes": round(peak / 1024)} | {key: median(log.get(key, 0) for log in logs) for key in kept})


def against_grpo(model: Any, tokenizer: Any, prompts: list[str], length: int, steps: int) -> dict[str, Any]:
    """A step is one group of 8 responses. The contenders take turns, and their first steps are not counted."""
    context, pipes, seconds = multiprocessing.get_context("forkserver"), {}, defaultdict(list)
    context.set_forkserver_preload(["benchmarks.llm_speed"])
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        for name in CONTENDERS:
            pipes[name], theirs = context.Pipe()
            context.Process(
                target=_contend, args=(name, folder, prompts, length, steps + 1, theirs), daemon=True
            ).start()
            theirs.close()
        for _ in range(steps + 1):
            for name, pipe in pipes.items():
                pipe.send(None)
                seconds[name].append(pipe.recv())
        return {name: {"seconds": seconds[name][1:]} | pipe.recv() for name, pipe in pipes.items()}


def small_qwen3(prompt: int, length: int, steps: int = 7) -> dict[str, Any]:
    tokenizer, rng = word_tokenizer(4096), np.random.default_rng(0)
    sizes: dict[str, Any] = {"hidden_size": 256, "intermediate_size": 768, "num_hidden_layers": 4, "head_dim": 64}
    config = Qwen3Config(vocab_size=4096, num_attention_heads=4, num_key_value_heads=2, **sizes)
    config.eos_token_id = config.pad_token_id = 0
    torch.manual_seed(0)
    prompts = [tokenizer.decode(rng.integers(2, 4096, prompt)) for _ in range(steps + 1)]
    return against_grpo(AutoModelForCausalLM.from_config(config), tokenizer, prompts, length, steps)


def smollm2(prompt: int, length: int, steps: int = 1) -> dict[str, Any]:
    name, rng = "HuggingFaceTB/SmolLM2-135M-Instruct", np.random.default_rng(0)
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name, dtype="float32"), AutoTokenizer.from_pretrained(name)
    words = [" the", " a", " cat", " dog", " saw", " ran", " and", " home", " then", " we"]  # One token each.
    prompts = ["".join(rng.choice(words, prompt)) for _ in range(steps + 1)]
    return against_grpo(model, tokenizer, prompts, length, steps)


MODELS = {"qwen3": ("Qwen3, 5M", small_qwen3), "smollm2": ("SmolLM2, 135M", smollm2)}
SHAPES = ((512, 64), (256, 128), (64, 256))
CASES: dict[str, Callable[[], dict[str, Any]]] = {"trees": tree_work}
CASES |= {f"{name}_{shape[0]}": partial(run, *shape) for name, (_, run) in MODELS.items() for shape in SHAPES}


def spread(seconds: Sequence[float]) -> str:
    extent = f"{min(seconds):.2f} to {max(seconds):.2f}" if len(seconds) > 1 else "one step"
    return f"{median(seconds):.2f} s ({extent})"


def report(results: dict[str, Any]) -> str:
    parts, rows = [], []
    if trees := results.get("trees"):
        parts.append(
            f"Tree work for one update of {trees['rollouts']:,} rollouts in {ROUNDS} rounds ({trees['branches']:,} "
            f"branches, {trees['tokens'] / 1e6:.1f} million tokens): **{spread(trees['seconds'])}**."
        )
    for (name, (title, _)), (prompt, length) in product(MODELS.items(), SHAPES):
        if case := results.get(f"{name}_{prompt}"):
            grpo, speeds = case["grpo"], []
            for own in (case["siblings"], case["critic"]):
                ratios = np.divide(grpo["seconds"], own["seconds"])
                extent = f"{min(ratios):.2f} to {max(ratios):.2f}" if len(ratios) > 1 else "one turn"
                speeds.append(f"**{median(ratios):.2f}x** ({extent})")
            memory = " / ".join(f"{case[each]['megabytes']:,}" for each in CONTENDERS)
            rows.append([title, f"{prompt}, 8 x {length}", f"{median(grpo['seconds']):.1f} s", *speeds, memory])
    header = ["model", "prompt, responses", "GRPO's step", "siblings' speed", "with a critic"]
    header.append("peak MB: GRPO / siblings / critic")
    machines = sorted({case["machine"] for case in results.values()})
    return "\n\n".join([*parts, table(header, rows), f"Medians and ranges, on one thread of: {'; '.join(machines)}."])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--out", type=Path, default=RESULTS, help="the docs are updated only for the default")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"{sorted(unknown)} is not known. Use any of {', '.join(CASES)}.")
    torch.set_num_threads(1)
    path = options.out / "llm_speed.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    machine = ", ".join([processor(), *(f"{name} {version(name)}" for name in ("torch", "transformers", "trl"))])
    for name in options.cases or CASES:
        results[name] = CASES[name]() | {"machine": machine}
        options.out.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(results, indent=2) + "\n")
    print(text := report(results))
    if options.out == RESULTS:
        publish(DOCS / "language-models-scaling.md", "llm_speed", text)


if __name__ == "__main__":
    main()
