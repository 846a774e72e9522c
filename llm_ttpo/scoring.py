"""Calls reward functions and reward models the way TRL does, and checks what they return."""

import asyncio
import inspect
import math
import os
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from llm_ttpo.batching import group_by_length
from llm_ttpo.prompts import Prompt, context_length
from llm_ttpo.trl_parts import parse_response

RewardFunc = str | torch.nn.Module | Callable[..., Any]
_NOT_PASSED_ON = ("prompt", "completion", "completion_ids")


class RewardError(RuntimeError):
    """A reward function raised, or returned something that can't be trained on."""


class Score(NamedTuple):
    """What the reward functions made of one response."""

    reward: float | None
    """The weighted sum, or None if every function returned None."""
    by_function: dict[str, float | None]
    extras: dict[str, Any]
    """What the functions passed to ``log_extra``."""


class RewardScorer:
    """Scores whole responses.

    :param reward_funcs: one or several of: a function (sync or async), a sequence-classification model, its name
    :param tokenizer: the policy's tokenizer, to decode responses
    :param weights: one for each function, 1 by default
    :param reward_tokenizers: one for each function; only those of reward models are used
    :param chat_template_kwargs: for the chat templates of reward models
    :param model_kwargs: for ``from_pretrained`` of reward models given by name
    :param device: where to put reward models
    :param batch_size: the rows in one forward pass of a reward model
    """

    def __init__(
        self,
        reward_funcs: RewardFunc | Sequence[RewardFunc],
        tokenizer: Any,
        weights: Sequence[float] | None = None,
        reward_tokenizers: Any = None,
        chat_template_kwargs: Mapping[str, Any] | None = None,
        model_kwargs: Mapping[str, Any] | None = None,
        device: torch.device | None = None,
        batch_size: int = 8,
    ):
        funcs = as_list(reward_funcs)
        if not funcs:
            raise ValueError("There is no reward function. Pass at least one as reward_funcs.")
        self.tokenizer = tokenizer
        self.weights = [1.0] * len(funcs) if weights is None else [float(weight) for weight in weights]
        tokenizers = as_list(reward_tokenizers) or [None] * len(funcs)
        for name, given in (("reward_weights", self.weights), ("reward_processing_classes", tokenizers)):
            if len(given) != len(funcs):
                raise ValueError(f"Got {len(given)} {name} for {len(funcs)} reward functions. Give one for each.")
        if not all(map(math.isfinite, self.weights)):
            raise ValueError(f"reward_weights={self.weights} is not allowed. Use finite numbers.")
        self.functions: dict[str, Callable[..., Any]] = {}
        for func, own_tokenizer in zip(funcs, tokenizers, strict=True):
            if isinstance(func, str | os.PathLike):
                func = AutoModelForSequenceClassification.from_pretrained(func, num_labels=1, **(model_kwargs or {}))
            name = _name_of(func)
            if isinstance(func, torch.nn.Module):
                own_tokenizer = _tokenizer_of(func, model_kwargs or {}) if own_tokenizer is None else own_tokenizer
                func = _RewardModel(func.to(device), own_tokenizer, chat_template_kwargs or {}, batch_size)
            elif not callable(func):
                raise TypeError(f"{func!r} is no reward function. Give a function, a model or a model's name.")
            self.functions[f"{name}_{len(self.functions)}" if name in self.functions else name] = func
        self._logged: dict[str, list[float]] = defaultdict(list)

    def score(
        self,
        prompts: Sequence[Prompt],
        responses: Sequence[Sequence[int]],
        trainer_state: Any = None,
        further: Mapping[str, Any] | None = None,
    ) -> list[Score]:
        """Call each function once, with the original prompts and the whole responses.

        :param further: arguments to add or replace
        """
        if not prompts:
            return []
        extras: dict[str, list[Any]] = defaultdict(list)
        columns = dict.fromkeys(key for prompt in prompts for key in prompt.example if key not in _NOT_PASSED_ON)
        arguments = {column: [prompt.example.get(column) for prompt in prompts] for column in columns} | {
            "prompts": [prompt.example["prompt"] for prompt in prompts],
            "completions": [self._completion(*pair) for pair in zip(prompts, responses, strict=True)],
            "completion_ids": [list(response) for response in responses],
            "trainer_state": trainer_state,
            "log_extra": lambda column, values: extras[column].extend(values),
            "log_metric": lambda name, value: self._logged[name].append(float(value)),
        }
        arguments |= further or {}
        rewards = {name: _checked(name, output, len(prompts)) for name, output in self._call_all(arguments).items()}
        scores = []
        for row in range(len(prompts)):
            parts = {name: column[row] for name, column in rewards.items()}
            terms = [
                weight * part for weight, part in zip(self.weights, parts.values(), strict=True) if part is not None
            ]
            logged = {column: values[row] for column, values in extras.items() if row < len(values)}
            scores.append(Score(sum(terms) if terms else None, parts, logged))
        return scores

    def take_logged_metrics(self) -> dict[str, list[float]]:
        """What the functions have passed to ``log_metric`` since the last call."""
        logged, self._logged = self._logged, defaultdict(list)
        return logged

    def _call_all(self, arguments: dict[str, Any]) -> dict[str, Any]:
        outputs, pending = {}, {}
        for name, function in self.functions.items():
            with _blame(name):
                outputs[name] = function(**arguments)
            if inspect.isawaitable(outputs[name]):
                pending[name] = asyncio.run_coroutine_threadsafe(_wait_for(outputs[name]), event_loop())
        for name, future in pending.items():
            with _blame(name):
                outputs[name] = future.result()
        return outputs

    def _completion(self, prompt: Prompt, response: Sequence[int]) -> Any:
        parses = any(getattr(self.tokenizer, name, None) for name in ("response_template", "response_schema"))
        if prompt.is_conversational and parses:
            return [parse_response(self.tokenizer, list(response), prefix=prompt.token_ids)]
        text = self.tokenizer.decode(response, skip_special_tokens=True)
        return [{"role": "assistant", "content": text}] if prompt.is_conversational else text


class _RewardModel:
    """A sequence-classification model as a reward function."""

    def __init__(self, model: Any, tokenizer: Any, chat_template_kwargs: Mapping[str, Any], batch_size: int):
        self.model = model.eval()
        self.tokenizer = tokenizer
        self.chat_template_kwargs = chat_template_kwargs
        self.batch_size = batch_size
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        # The model reads its score at the last token that is not this one.
        model.config.get_text_config().pad_token_id = self.tokenizer.pad_token_id

    @torch.no_grad()
    def __call__(self, prompts: list[Any], completions: list[Any], **_: Any) -> list[float]:
        texts = [self._text(prompt + completion) for prompt, completion in zip(prompts, completions, strict=True)]
        rewards, limit = np.empty(len(texts)), context_length(self.model.config)
        for group in group_by_length([len(text) for text in texts], self.batch_size):
            options = {"padding": True, "padding_side": "right", "add_special_tokens": False, "return_tensors": "pt"}
            inputs = self.tokenizer(text=[texts[index] for index in group], **options).to(self.model.device)
            if limit is not None and (length := inputs["input_ids"].shape[1]) > limit:
                raise ValueError(f"{length} tokens exceed this model's {limit} positions. Lower max_completion_length")
            rewards[group] = self.model(**inputs).logits[:, 0].tolist()
        return rewards.tolist()

    def _text(self, whole: Any) -> str:
        if isinstance(whole, str):
            return whole
        return str(self.tokenizer.apply_chat_template(whole, tokenize=False, **self.chat_template_kwargs))


def _tokenizer_of(model: Any, options: Mapping[str, Any]) -> Any:
    return AutoTokenizer.from_pretrained(model.config.name_or_path, trust_remote_code=options.get("trust_remote_code"))


def as_list(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]


def _name_of(func: Any) -> str:
    while isinstance(func, partial):
        func = func.func
    if isinstance(func, torch.nn.Module):
        return str(getattr(func, "name_or_path", "")).rstrip("/").split("/")[-1] or type(func).__name__
    return getattr(func, "__name__", type(func).__name__)


@contextmanager
def _blame(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        hint = "Fix it, or have it return None for a completion that it can't score."
        if isinstance(error, TypeError) and "argument" in str(error):
            hint = (
                "It is called by keyword, with prompts, completions and each dataset column: "
                "name its parameters after those, and end them with **kwargs."
            )
        raise RewardError(f"The reward function {name!r} raised {type(error).__name__}: {error}. {hint}") from error


def _checked(name: str, output: Any, count: int) -> list[float | None]:
    rewards = output.tolist() if hasattr(output, "tolist") else output
    if not isinstance(rewards, list | tuple) or len(rewards) != count:
        got = f"{len(rewards)} rewards" if isinstance(rewards, list | tuple) else f"{rewards!r:.60}"
        raise RewardError(
            f"The reward function {name!r} returned {got} for {count} completions. Return a list with one for each."
        )
    for index, reward in enumerate(rewards):
        if reward is not None and not _is_number_or_nan(reward):
            raise RewardError(
                f"The reward function {name!r} returned {reward!r:.60} for completion {index}. "
                "Return a finite number, or None where the function doesn't apply."
            )
    return [None if reward is None or math.isnan(reward) else float(reward) for reward in rewards]


def _is_number_or_nan(value: Any) -> bool:
    try:
        return not math.isinf(value)
    except (TypeError, ValueError, RuntimeError):
        return False


async def _wait_for(result: Awaitable[Any]) -> Any:
    return await result


def event_loop() -> asyncio.AbstractEventLoop:
    """One lasting loop on its own thread: async clients are bound to a loop, and a notebook's is already running."""
    return _event_loop(os.getpid())


@cache
def _event_loop(_process_id: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()

    def run() -> None:
        while True:
            with suppress(SystemExit, KeyboardInterrupt):  # A task that exits gets the error, and also stops the loop.
                loop.run_forever()

    threading.Thread(target=run, name="async-rewards", daemon=True).start()
    return loop
