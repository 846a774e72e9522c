"""Responses from the user's ``rollout_func``, which is called as in ``GRPOTrainer``."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from llm_ttpo.prompts import Prompt
from llm_ttpo.rollouts import Response, RolloutSampler

_KEYS = ("prompt_ids", "completion_ids", "logprobs")


@dataclass(kw_only=True)
class FunctionSampler(RolloutSampler):
    """:param function: gets this rank's prompts, each as often as it is to be answered"""

    function: Callable[[list[Any]], dict[str, Any]]

    def sample(self, prompts: Sequence[Prompt], rng: np.random.Generator, *_: Any, **__: Any) -> list[Response]:
        with self.stopwatch("generate"):
            output = dict(self.function(copy.deepcopy([prompt.example["prompt"] for prompt in prompts])))
        if missing := [key for key in _KEYS if key not in output]:
            raise ValueError(f"rollout_func returned no {missing[0]!r}. Return a dict with {', '.join(_KEYS)}.")
        columns = {key: output.pop(key, None) or [None] * len(prompts) for key in (*_KEYS, "env_mask")}
        for key, column in columns.items():
            if len(column) != len(prompts):
                raise ValueError(
                    f"rollout_func returned {len(column)} {key} for {len(prompts)} prompts. Give one each."
                )
        responses = [self._response(*each) for each in zip(prompts, *columns.values(), strict=True)]
        further = {key: each if isinstance(each, list) else [each] * len(prompts) for key, each in output.items()}
        self._judge(responses, further)
        return responses

    def _response(self, prompt: Prompt, context: Any, tokens: Any, log_probs: Any, mask: Any) -> Response:
        """:param mask: 0 for the tokens that an environment wrote"""
        drawn = np.flatnonzero(np.ones(len(tokens or ())) if mask is None else mask).tolist()
        if not (context and drawn):
            raise ValueError("rollout_func returned an empty prompt or completion. Each needs a token, such as EOS.")
        response = Response(Prompt(prompt.example, list(context)), list(tokens), drawn=drawn)
        response.truncated = tokens[-1] not in self.generator.sampling.stop_token_ids
        if self.generator.sampling.with_log_probs:
            response.log_probs = np.array(log_probs or [None] * len(tokens), float)[drawn].tolist()
        return response
